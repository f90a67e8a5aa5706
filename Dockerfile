# The image that `make image` writes, for those who have a container engine.
FROM node:24-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends iptables
WORKDIR /source
COPY . .
RUN make build && node scripts/image/main.ts /image

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/bin:/usr/sbin
USER 1000:1000
ENTRYPOINT ["node", "/opt/postern/dist/cli/main.js"]
