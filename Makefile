# Every target does its own set-up. It needs Node 20 or newer, make and a C compiler.
.DEFAULT_GOAL := build
.PHONY: build demo check format test e2e e2e-interop bench clean

# Tools run on the Node 24 that npm installs, whichever Node the machine has.
RUN = PATH="$$(scripts/node-dir)/bin:$(CURDIR)/node_modules/.bin:$$PATH"

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts --loglevel=error
	@touch $@

build: node_modules/.package-lock.json
	@$(RUN) tsc --build cli

demo: build
	bin/postern demo

check: build
	$(RUN) biome check --error-on-warnings

format: node_modules/.package-lock.json
	$(RUN) biome check --write

test: build
	$(RUN) vitest run --project unit --project local

e2e: e2e-interop

e2e-interop: build
	e2e/peers/install
	$(RUN) vitest run --project interop

# ONLY="http1 tcp" runs just those.
bench: build
	e2e/peers/install bench/proxies otelcol
	$(RUN) node e2e/bench/main.ts $(ONLY)

clean:
	rm -rf build dist

# Each part adds its own steps to the targets above.
include $(wildcard scripts/*.mk)
