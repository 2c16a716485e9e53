# `make help` lists the targets; docs/contributing.md says more.

# Outside the clone, so that a fresh clone builds only the project's own crates.
export CARGO_TARGET_DIR ?= $(HOME)/.cache/epsilon/target
export PROFILE ?= release
# RocksDB takes some twenty minutes to compile, so it is built once and kept for every profile and clone.
ROCKSDB_VERSION := $(shell sed -n '/^name = "librocksdb-sys"/{n;s/version = "\(.*\)"/\1/p;}' Cargo.lock)
export ROCKSDB_LIB_DIR ?= $(HOME)/.cache/epsilon/rocksdb-$(ROCKSDB_VERSION)
export ROCKSDB_STATIC ?= 1
EPSILON_TOOLS ?= $(HOME)/.cache/epsilon/tools
IMAGE_ROOT ?= bin/image-root
SEEDS ?= 1000
E2E_THREADS ?= 5

ifeq ($(filter $(PROFILE),release debug),)
$(error PROFILE is "$(PROFILE)"; it must be release or debug)
endif

PROGRAMS := epsilon-operator epsilon-node kubectl-epsilon
CLUSTER := $(CURDIR)/e2e/kubernetes/cluster
SCRIPTS := .ci/run node/disk/build-rocksdb e2e/simulation/plant-bugs e2e/clients/install e2e/clients/redis-tools \
	e2e/tools/install $(addprefix e2e/kubernetes/,cluster demo image-root install-packages)

# Every cargo command names the whole workspace: with fewer packages, features change and dependencies are rebuilt.
CARGO_TEST := cargo test --workspace --locked

# $(call build,PROFILE,PROGRAMS) leaves the programs in bin/.
define build
cargo build --workspace --locked $(if $(filter release,$(1)),--release) $(addprefix --bin ,$(2))
@mkdir -p bin
install $(addprefix $(CARGO_TARGET_DIR)/$(1)/,$(2)) bin/
endef

.DEFAULT_GOAL := build
.NOTPARALLEL:
.PHONY: build run demo cluster-up cluster-down image-root test lint drift unit simulate e2e generate bench \
	bench-cluster help rocksdb

build run lint drift generate unit simulate e2e bench bench-cluster: rocksdb

build: ## Build the programs into bin/
	$(call build,$(PROFILE),$(PROGRAMS))
	ln -sf kubectl-epsilon bin/kubectl_complete-epsilon

run: ## Run one node on 127.0.0.1 with the example policies, and no Kubernetes
	$(call build,$(PROFILE),epsilon-node)
	bin/epsilon-node serve --policy manifests/examples/quickstart

demo: cluster-up ## Start a local Kubernetes, apply the example, and write and read a key
	@e2e/kubernetes/demo

cluster-up: ## Start a local Kubernetes that runs the operator from the current code
	$(CLUSTER) up
	$(CLUSTER) load localhost/epsilon:dev localhost/epsilon:next
	$(CLUSTER) install

cluster-down: ## Remove the local Kubernetes
	$(CLUSTER) down

rocksdb:
	@node/disk/build-rocksdb $(ROCKSDB_LIB_DIR)

# All that the image holds. The Dockerfile and the Kubernetes that has no Docker both take it from here.
image-root: build
	e2e/kubernetes/image-root $(IMAGE_ROOT) $(addprefix bin/,$(PROGRAMS))

test: lint drift unit simulate ## Run every check, and take the local Kubernetes down whatever happens
	trap '$(CLUSTER) down' EXIT; trap 'exit 130' HUP INT TERM; $(CLUSTER) down && $(MAKE) e2e

lint: ## Check formatting, and run clippy and shellcheck
	cargo fmt --all --check
	cargo clippy --workspace --locked --all-targets -- -D warnings
	@command -v shellcheck >/dev/null || e2e/kubernetes/install-packages shellcheck
	shellcheck --external-sources --check-sourced --source-path=SCRIPTDIR $(SCRIPTS)

drift: ## Check that the generated files match the code
	$(CARGO_TEST) --tests generated

generate: ## Rewrite the generated files
	UPDATE_GENERATED=1 $(CARGO_TEST) --tests generated

unit: ## Run the tests that need no Kubernetes; TEST=filter picks some
	@command -v openssl >/dev/null || e2e/kubernetes/install-packages openssl
	@command -v promtool >/dev/null || e2e/kubernetes/install-packages prometheus
	@command -v redis-server >/dev/null || e2e/kubernetes/install-packages redis-server
	@PATH=$$PATH:/usr/sbin; for broker in kcat nats-server redis-server; do \
		command -v $$broker >/dev/null || e2e/kubernetes/install-packages $$broker || exit; done
	$(CARGO_TEST) -- --skip generated $(TEST)

simulate: ## Simulate faults for SEEDS=1000 seeds, or replay SEED=number
	$(call build,release,epsilon-simulation)
	bin/epsilon-simulation $(if $(SEED),--seed $(SEED),--seeds $(SEEDS))

e2e: build cluster-up ## Run the end-to-end suite and leave the Kubernetes up; TEST=filter picks some tests
	e2e/tools/install $(EPSILON_TOOLS)
	@command -v prometheus >/dev/null || e2e/kubernetes/install-packages prometheus
	PATH="$(CURDIR)/bin:$(EPSILON_TOOLS):$$PATH" \
	$(CARGO_TEST) --test kubernetes --config "target.'cfg(unix)'.runner = ['$(CLUSTER)', 'exec']" \
		-- --ignored --test-threads $(E2E_THREADS) $(TEST)

.PHONY: clients compatibility
clients: rocksdb ## Run real clients against three nodes; needs Python, Node.js, Go, Maven and redis-tools
	$(CARGO_TEST) --test node -- --ignored --test-threads 2 clients::$(TEST)

compatibility: rocksdb ## Compare replies with Valkey's for SEEDS=1000 or one SEED; CASES=cts.json adds those cases
	$(if $(SEED),DIFFERENTIAL_SEED=$(SEED),DIFFERENTIAL_SEEDS=$(SEEDS)) CASES=$(abspath $(CASES)) $(CARGO_TEST) \
		--test node -- --include-ignored compatibility:: $(if $(CASES),,--skip published_cases)

bench: ## Measure nodes beside their peers; BENCH="--only pipelined,memory" picks some rows
	$(call build,release,epsilon-node epsilon-bench)
	bin/epsilon-bench --node bin/epsilon-node --valkey "$$(python3 e2e/compatibility/yardstick.py)" $(BENCH)

bench-cluster: cluster-up ## Measure failover, rebalancing, L1 and the operator on the local Kubernetes
	$(call build,$(PROFILE),epsilon-bench-cluster)
	$(CLUSTER) exec bin/epsilon-bench-cluster $(BENCH)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile
