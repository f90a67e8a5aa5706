if [ ! -x "$bin/h2spec" ]; then
  go mod init h2spec
  go get -tool github.com/summerwind/h2spec/cmd/h2spec@v2.2.1+incompatible
  go mod tidy
  go build -ldflags '-s -w' -o "$bin/" tool
fi
