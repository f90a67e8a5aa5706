if [ ! -x "$bin/coredns" ]; then
  cp "$here/programs/coredns/main.go" .
  go mod init coredns
  go get github.com/coredns/coredns@v1.14.7
  go mod tidy
  go build -ldflags '-s -w' -o "$bin/coredns" .
fi
