if [ ! -x "$bin/cert-manager" ]; then
  cp "$here/programs/cert-manager/main.go" .
  go mod init cert-manager
  go get github.com/cert-manager/cert-manager@v1.21.3
  go mod tidy
  source=$(go list -m -f '{{.Dir}}' github.com/cert-manager/cert-manager)
  cp -rT --no-preserve=mode "$source/deploy/crds" "$cache/cert-manager-crds"
  go build -ldflags '-s -w' -o "$bin/cert-manager" .
fi
