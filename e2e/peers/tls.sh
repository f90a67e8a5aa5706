# The other TLS implementations that the engine is tested against. X25519MLKEM768 and its report need Go 1.25.
debian openssl gnutls-bin curl iptables iproute2
if [ ! "$bin/tls-peer" -nt "$here/programs/tls-peer/main.go" ]; then
  cp "$here/programs/tls-peer/main.go" .
  go mod init tls-peer
  go build -o "$bin/tls-peer" .
fi
