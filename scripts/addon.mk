build: build/postern.node

build/postern.node: $(wildcard shared/crypto/addon/*) scripts/addon.mjs node_modules/.package-lock.json
	@$(RUN) node scripts/addon.mjs

# The addon's tests under AddressSanitizer and UndefinedBehaviorSanitizer, with GCC on Linux. Leaks are not reported,
# since Node frees little at exit; the tests count live keys instead.
.PHONY: addon-sanitize
addon-sanitize: node_modules/.package-lock.json
	rm -f build/postern-sanitized.node
	$(RUN) node scripts/addon.mjs build/postern-sanitized.node -g -fsanitize=address,undefined -fno-sanitize-recover=all
	$(RUN) LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" ASAN_OPTIONS=detect_leaks=0 \
	  POSTERN_ADDON=build/postern-sanitized.node node shared/crypto/testing/addon-checks.ts
e2e: addon-sanitize
