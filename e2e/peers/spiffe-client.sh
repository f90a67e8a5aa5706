if [ ! "$bin/spiffe-client" -nt "$here/programs/spiffe-client/main.go" ]; then
  cp "$here/programs/spiffe-client/main.go" .
  go mod init spiffe-client
  go get github.com/spiffe/go-spiffe/v2@v2.9.0
  go mod tidy
  go build -ldflags '-s -w' -o "$bin/spiffe-client" .
fi
