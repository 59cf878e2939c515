# shellcheck shell=sh
# What has to happen before a new tsctl replaces an installed one. packaging/install sources this,
# and the Debian package has it in its preinst. ROOT is empty, or where a system is mounted or staged.

# before_upgrade ROOT TSCTL VERSION: TSCTL is the installed one, and VERSION that of the new tables.
before_upgrade() {
	# Root is going to run the copy, so it must not be of a file that someone else could have written.
	if [ -z "$(find "$2" -type f -user "$(id -u)" ! -perm /022)" ]; then
		echo "tsctl: $2 is not kept for the running module, since others could have changed it" >&2
		return
	fi
	status=0
	installed=$("$2" --tables-version 2>/dev/null) || status=$?
	# Wrong usage: only the first release lacks that flag.
	if [ $status = 2 ]; then
		installed=2
		keep_unit_filter_only "$1"
	fi
	case $installed in
	'' | *[!0-9]*) echo "tsctl: $2 is not kept for the running module, since it does not run" >&2 ;;
	"$3") ;;
	*) keep_tsctl "$2" "$1/var/lib/tsfw/tsctl-$installed" ;;
	esac
}

# keep_tsctl TSCTL COPY: the new tsctl passes commands on to COPY while the old module runs, and
# removes it afterwards. The module need not be loaded yet: until it is replaced, it still can be.
keep_tsctl() {
	install -d -m 755 "${2%/*}"
	install -m 755 "$1" "$2.new"
	mv -f "$2.new" "$2"
}

# keep_unit_filter_only ROOT: the first release left NAT and mangling to nftables or iptables, and
# its units must go on doing so. A variable reaches tsctl even if the unit's commands have been
# replaced, and the old tsctl ignores it. The name sorts after systemctl's override.conf.
keep_unit_filter_only() {
	drop_in=$1/etc/systemd/system/tsfw.service.d/upgrade-filter-only.conf
	[ ! -e "$drop_in" ] || return 0
	mkdir -p "${drop_in%/*}"
	cat >"$drop_in" <<-'END'
		# Written by an upgrade from a tsfw that left NAT and mangling to nftables or iptables.
		# It keeps the unit on `tsctl load --filter-only`. To have tsfw load whole files, remove
		# this file, then run `systemctl daemon-reload` and `systemctl reload tsfw`.
		[Service]
		Environment=TSFW_FILTER_ONLY=1
	END
	echo "tsctl: tsfw.service goes on leaving NAT and mangling out; see $drop_in"
}
