# Pebble, Let's Encrypt's test CA, and the DNS server that its challenges are checked against.
for program in pebble pebble-challtestsrv; do
  [ -x "$bin/$program" ] || GOBIN=$bin go install "github.com/letsencrypt/pebble/v2/cmd/$program@v2.10.3"
done
