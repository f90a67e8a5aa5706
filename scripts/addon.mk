build: build/postern.node

build/postern.node: shared/crypto/addon/postern.c scripts/addon.mjs node_modules/.package-lock.json
	@$(RUN) node scripts/addon.mjs
