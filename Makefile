# The kernel's build system reads Kbuild instead of this file.

.PHONY: help demo test lint test-host test-vm test-debug fuzz bench figures setup clean
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-10s %s\n", $$1, $$2 }' Makefile

demo: ## Boot a virtual machine and show the firewall at work
	@qemu/demo $(ARGS)

test: lint test-host test-vm ## Run the lints and every test

lint: setup ## Run rustfmt, shellcheck and clippy
	@scripts/lint

test-host: setup ## Run the tests that need no kernel; ARGS=NAME picks some
	@scripts/cargo test --locked --workspace $(ARGS)

test-vm: ## Run the tests of the module in a virtual machine; ARGS=NAME picks some
	@qemu/test $(ARGS)

test-debug: ## Run them on a kernel with KASAN, lockdep and kmemleak; ARGS=NAME picks some
	@qemu/planted
	@qemu/test --debug $(ARGS)

fuzz: setup ## Fuzz each target for SECONDS (600); SEED varies the inputs, ARGS=NAME picks some
	@TMPDIR=$${TMPDIR:-/dev/shm} TSFW_FUZZ_SECONDS=$(or $(SECONDS),600) TSFW_FUZZ_SEED=$(or $(SEED),$$(date +%s)) \
		scripts/cargo test --locked --profile fuzz --package tsctl --lib -- --nocapture fuzz::$(ARGS)

bench: ## Compare tsfw with its peers
	@bench/run $(ARGS)

figures: ## Measure the papers' engines for docs/engines.md; ARGS=SECTION picks some
	@scripts/cargo build --locked --release --bin tsctl --example figures
	@$${CARGO_TARGET_DIR:-target}/release/examples/figures $${CARGO_TARGET_DIR:-target}/release/tsctl $(ARGS)

setup: ## Install what is missing
	@scripts/setup

clean: ## Remove what was built, except the cached kernels
	@scripts/cargo clean
