/* SPDX-License-Identifier: (GPL-2.0 WITH Linux-syscall-note) OR MIT */
/*
 * The generic netlink protocol of the tsfw module.
 *
 * A network namespace has at most one live ruleset: an array of segments,
 * indexed by slot, in the format that kmod/datapath/segment.rs describes. Each
 * commit gives it a higher generation. Generation 0 means that nothing is loaded.
 *
 * Every command, reads included, needs CAP_NET_ADMIN in the user namespace that
 * owns the socket's network namespace, and fails with EPERM without it. Other
 * refusals carry extended-ACK text and leave the live ruleset as it was:
 *
 *   ESTALE   the live ruleset is not of the generation that the request names
 *   EPROTO   the module runs another format
 *   EBADMSG  a segment is damaged
 *   E2BIG    a TSFW_MAX_ limit is exceeded
 *   EBUSY    too many uploads are open
 *   EINVAL   the request is malformed or out of order
 *
 * A request gets at most one reply. Anything large moves in chunks that the
 * client asks for by offset, so default socket buffers do at any size, and a
 * reader holds nothing in the kernel.
 */
#ifndef _UAPI_LINUX_TSFW_H
#define _UAPI_LINUX_TSFW_H

#include <linux/types.h>

#define TSFW_GENL_NAME "tsfw"
#define TSFW_GENL_VERSION 1

/* The most bytes of TSFW_A_DATA in a request or a reply. */
#define TSFW_CHUNK 30720

/* The most uploads that a namespace can have open. */
#define TSFW_MAX_UPLOADS 64
/* The most MiB in the segments of a ruleset, together. */
#define TSFW_MAX_RULESET_MIB 2048
/* The most MiB in its counters. A rule takes 16 bytes for each possible CPU, and 24 more. */
#define TSFW_MAX_COUNTER_MIB 8192
/* The most combinations of family, hook and priority among its base chains. */
#define TSFW_MAX_HOOKS 128
/* The most base chains that share one of those. */
#define TSFW_MAX_CHAINS_PER_HOOK 256

/* The answer to a query that no rule matches. */
#define TSFW_NO_MATCH 0xffffffff

/* Attributes in [brackets] are optional. */
enum tsfw_cmd {
	TSFW_CMD_UNSPEC,

	/*
	 * [OFFSET] -> FORMAT, GENERATION, CLOCK, MEMORY, SLOTS, DATA
	 *
	 * Describes the live ruleset. DATA holds the size of each segment as a
	 * __le32, from slot OFFSET on, as far as a chunk goes.
	 */
	TSFW_CMD_STATUS,

	/*
	 * GENERATION, SLOT, OFFSET, SIZE -> DATA
	 *
	 * Reads SIZE bytes of a live segment, or fewer if it or the chunk ends.
	 */
	TSFW_CMD_READ,

	/*
	 * GENERATION, SLOT, OFFSET -> DATA
	 *
	 * Reads a struct tsfw_counter for each rule of a live chain, from rule
	 * OFFSET on, and then one for its policy. A short chunk is the last.
	 */
	TSFW_CMD_COUNTERS,

	/*
	 * FORMAT, SLOTS, [GENERATION]
	 *
	 * Opens an upload of a ruleset with SLOTS slots. It belongs to the socket,
	 * and ends with its COMMIT, its next BEGIN, or its closing.
	 *
	 * Without GENERATION, every slot must be written, and the ruleset's clock
	 * starts at the commit. With it, the other slots and the clock are taken
	 * over from the live ruleset, which must still be of that generation then.
	 */
	TSFW_CMD_BEGIN,

	/*
	 * SLOT, SIZE, OFFSET, DATA
	 *
	 * Adds a chunk to a segment of SIZE bytes. Segments come one at a time and
	 * once each, their chunks in order. The last chunk has the segment verified.
	 * A refused chunk discards the segment that was under way.
	 */
	TSFW_CMD_WRITE,

	/*
	 * -> GENERATION
	 *
	 * Makes the upload the live ruleset, atomically. An arriving rule takes over
	 * the counter of a departing rule with the same identity.
	 */
	TSFW_CMD_COMMIT,

	/* Removes the live ruleset, if there is one. */
	TSFW_CMD_FLUSH,

	/*
	 * SLOT, DATA -> DATA
	 *
	 * Searches a chain of the upload, which no packet sees, once for each struct
	 * tsfw_query. Each answer is a __le32: the number of the first rule that
	 * matches, from 0, or TSFW_NO_MATCH.
	 */
	TSFW_CMD_CLASSIFY,
};

enum tsfw_attr {
	TSFW_A_UNSPEC,
	TSFW_A_PAD,
	TSFW_A_FORMAT,		/* u32: the version of the segments' format */
	TSFW_A_GENERATION,	/* u64 */
	TSFW_A_CLOCK,		/* u64: nanoseconds since the ruleset was loaded */
	TSFW_A_MEMORY,		/* u64: bytes in segments and counters */
	TSFW_A_SLOTS,		/* u32 */
	TSFW_A_SLOT,		/* u32 */
	TSFW_A_SIZE,		/* u32 */
	TSFW_A_OFFSET,		/* u32 */
	TSFW_A_DATA,		/* binary */
};

struct tsfw_counter {
	__le64 packets;
	__le64 bytes;
	__le64 since;		/* nanoseconds after the Unix epoch */
};

struct tsfw_query {
	__u8 saddr[16];		/* network byte order; IPv4 in the last four bytes */
	__u8 daddr[16];
	__le32 from;		/* the first rule to consider */
	__le16 sport;
	__le16 dport;
	__u8 proto;
	__u8 ipv6;		/* 0 or 1 */
	__le16 reserved;	/* 0 */
};

#endif /* _UAPI_LINUX_TSFW_H */
