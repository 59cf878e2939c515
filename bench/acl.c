// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Times DPDK's rte_acl on IPv4 ClassBench files the way `tsctl bench` times
 * the datapath: in trace order, the best of seven passes.
 *
 * Usage: acl RULES TRACE...
 *
 * Prints a line for each trace: the nanoseconds a lookup at one packet a call,
 * the same in AVX2 bursts, and the seconds to build. TRACE.acl gets what
 * `tsctl classify` would print.
 */

#include <arpa/inet.h>
#include <err.h>
#include <limits.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <rte_acl.h>
#include <rte_eal.h>

enum { PROTO, SADDR, DADDR, SPORT, DPORT, FIELDS };
enum { PASSES = 7, BURST = 64, MAX_RULES = 1 << 21, MAX_HEADERS = 1 << 24 };

struct header {
	uint8_t proto;
	uint32_t saddr, daddr;
	uint16_t sport, dport;
};

RTE_ACL_RULE_DEF(rule, FIELDS);

#define FIELD(index, input, kind, member) {				\
	.type = RTE_ACL_FIELD_TYPE_##kind,				\
	.size = sizeof(((struct header *)0)->member),			\
	.field_index = index, .input_index = input,			\
	.offset = offsetof(struct header, member) }

static const struct rte_acl_config config = {
	.num_categories = 1,
	.num_fields = FIELDS,
	.defs = {
		FIELD(PROTO, 0, BITMASK, proto),
		FIELD(SADDR, 1, MASK, saddr),
		FIELD(DADDR, 2, MASK, daddr),
		FIELD(SPORT, 3, RANGE, sport),
		FIELD(DPORT, 3, RANGE, dport),
	},
};

static struct header headers[MAX_HEADERS];
static uint32_t answers[MAX_HEADERS];
static uint32_t count;

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static FILE *must_open(const char *path, const char *mode)
{
	FILE *file = fopen(path, mode);

	if (!file)
		err(1, "%s", path);
	return file;
}

static void read_rules(const char *path, struct rte_acl_ctx *acl)
{
	FILE *file = must_open(path, "r");
	char line[256], saddr[16], daddr[16];

	for (uint32_t number = 1; fgets(line, sizeof(line), file); number++) {
		struct rule rule = { .data = {
			.category_mask = 1,
			.priority = RTE_ACL_MAX_PRIORITY - number,
			.userdata = number,
		} };
		struct rte_acl_field *f = rule.field;

		if (sscanf(line, "@%15[0-9.]/%u %15[0-9.]/%u %hu : %hu %hu : %hu %hhx/%hhx",
			   saddr, &f[SADDR].mask_range.u32, daddr, &f[DADDR].mask_range.u32,
			   &f[SPORT].value.u16, &f[SPORT].mask_range.u16,
			   &f[DPORT].value.u16, &f[DPORT].mask_range.u16,
			   &f[PROTO].value.u8, &f[PROTO].mask_range.u8) != 10)
			errx(1, "%s:%u: not an IPv4 ClassBench rule", path, number);
		f[SADDR].value.u32 = ntohl(inet_addr(saddr));
		f[DADDR].value.u32 = ntohl(inet_addr(daddr));
		if (rte_acl_add_rules(acl, (struct rte_acl_rule *)&rule, 1))
			errx(1, "%s:%u: rte_acl refused the rule", path, number);
	}
	fclose(file);
}

static void read_trace(const char *path)
{
	FILE *file = must_open(path, "r");
	struct header h;
	char line[256];

	for (count = 0; count < MAX_HEADERS && fgets(line, sizeof(line), file); count++) {
		if (sscanf(line, "%u %u %hu %hu %hhu", &h.saddr, &h.daddr, &h.sport, &h.dport, &h.proto) != 5)
			errx(1, "%s:%u: not an IPv4 header", path, count + 1);
		headers[count] = (struct header){
			h.proto, htonl(h.saddr), htonl(h.daddr), htons(h.sport), htons(h.dport)
		};
	}
	fclose(file);
}

/* Nanoseconds a lookup, with @burst headers in each call. */
static double measure(struct rte_acl_ctx *acl, enum rte_acl_classify_alg method, uint32_t burst)
{
	const uint8_t *data[BURST];
	double best = 1e9;

	if (rte_acl_set_ctx_classify(acl, method))
		return NAN;
	for (int pass = 0; pass < PASSES; pass++) {
		double start = now();

		for (uint32_t at = 0; at < count; at += burst) {
			uint32_t len = RTE_MIN(burst, count - at);

			for (uint32_t i = 0; i < len; i++)
				data[i] = (const uint8_t *)&headers[at + i];
			rte_acl_classify(acl, data, &answers[at], len, 1);
		}
		best = RTE_MIN(best, now() - start);
	}
	return best * 1e9 / count;
}

static void write_answers(const char *trace)
{
	char path[PATH_MAX];
	FILE *file;

	snprintf(path, sizeof(path), "%s.acl", trace);
	file = must_open(path, "w");
	for (uint32_t i = 0; i < count; i++)
		fprintf(file, "%u\n", answers[i]);
	if (fclose(file))
		err(1, "%s", path);
}

int main(int argc, char **argv)
{
	char *eal[] = { argv[0], "--no-huge", "-m", "8192", "--no-pci", "--no-shconf",
			"--no-telemetry", "--log-level=error" };
	struct rte_acl_param param = {
		.name = "acl",
		.socket_id = SOCKET_ID_ANY,
		.rule_size = sizeof(struct rule),
		.max_rule_num = MAX_RULES,
	};
	struct rte_acl_ctx *acl;
	double build;

	if (argc < 3)
		errx(2, "usage: acl RULES TRACE...");
	if (rte_eal_init(RTE_DIM(eal), eal) < 0 || !(acl = rte_acl_create(&param)))
		errx(1, "DPDK did not start");
	build = now();
	read_rules(argv[1], acl);
	if (rte_acl_build(acl, &config))
		errx(1, "rte_acl could not build %s", argv[1]);
	build = now() - build;

	for (int i = 2; i < argc; i++) {
		double bursts, single;

		read_trace(argv[i]);
		bursts = measure(acl, RTE_ACL_CLASSIFY_AVX2, BURST);
		single = measure(acl, RTE_ACL_CLASSIFY_SCALAR, 1);
		write_answers(argv[i]);
		printf("%.1f %.1f %.2f\n", single, bursts, build);
	}
	return 0;
}
