if [ ! -x "$bin/otelcol" ]; then
  cp "$here/programs/otelcol/main.go" .
  go mod init otelcol
  go get go.opentelemetry.io/collector/{otelcol,receiver/otlpreceiver,exporter/debugexporter,service}@v0.165.0
  go mod tidy
  go build -ldflags '-s -w' -o "$bin/otelcol" .
fi
