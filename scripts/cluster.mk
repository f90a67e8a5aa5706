.PHONY: image crds check-crds e2e-cluster

image: build
	@$(RUN) node scripts/image/main.ts

crds: node_modules/.package-lock.json
	@$(RUN) node scripts/crds.ts

check: check-crds
check-crds: node_modules/.package-lock.json
	@$(RUN) node scripts/crds.ts --check

e2e: e2e-cluster
e2e-cluster: build
	e2e/peers/install
	e2e/cluster/run
