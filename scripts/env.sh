# shellcheck shell=bash disable=SC2034
# Paths and helpers that every script shares. Source it; do not run it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Outside the checkout, so that a fresh clone reuses the kernels.
cache=${TSFW_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tsfw}

PATH=$PATH:/usr/sbin:/sbin

# The kernel needs a compiler that comes with its library's source. The
# distribution's does; rustup's, which shadows it on PATH, may not.
kernel_rust=${TSFW_KERNEL_RUST:-/usr/bin}
bindgen_version=0.71.1
bindgen=${TSFW_BINDGEN:-$cache/bindgen-$bindgen_version/bin/bindgen}
kernel_tarball=${TSFW_KERNEL_TARBALL:-/usr/src/linux-source-6.12.tar.xz}

say() { printf '==> %s\n' "$*" >&2; }

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 1
}

# Prints a short name for the content of standard input.
digest() { sha256sum | cut -c1-12; }

# kmake FLAVOUR ARGS...: the kernel's make, with the toolchain of that flavour.
kmake() {
	local tools=(
		RUSTC="$kernel_rust/rustc" HOSTRUSTC="$kernel_rust/rustc"
		RUSTFMT="$kernel_rust/rustfmt" CLIPPY_DRIVER="$kernel_rust/clippy-driver"
		BINDGEN="$bindgen"
	)
	[ "$1" != debug ] || tools+=(LLVM=-19)
	shift
	MAKEFLAGS='' make --no-print-directory "${tools[@]}" "$@"
}
