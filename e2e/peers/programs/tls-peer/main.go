// Go's crypto/tls as a test peer, with cert.pem, key.pem and ca.pem from the working directory.
//
//	tls-peer server ADDRESS   echoes, and prints each connection's state
//	tls-peer client ADDRESS   connects twice, sends "ping", and prints the state and the answer
package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"os"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func report(connection *tls.Conn) {
	state := connection.ConnectionState()
	material := must(state.ExportKeyingMaterial("label", []byte("context"), 48))
	fmt.Printf("alpn=%s material=%x staple=%x scts=%x\n",
		state.NegotiatedProtocol, material, state.OCSPResponse, state.SignedCertificateTimestamps)
}

func serve(address string, config *tls.Config) {
	listener := must(tls.Listen("tcp", address, config))
	fmt.Println("listening")
	for {
		connection := must(listener.Accept()).(*tls.Conn)
		go func() {
			defer connection.Close()
			if err := connection.Handshake(); err != nil {
				log.Print(err)
				return
			}
			report(connection)
			io.Copy(connection, connection)
		}()
	}
}

func visit(address string, config *tls.Config) {
	connection := must(tls.Dial("tcp", address, config))
	defer connection.Close()
	report(connection)
	must(connection.Write([]byte("ping\n")))
	os.Stdout.Write(must(io.ReadAll(connection)))
}

func main() {
	certificate := must(tls.LoadX509KeyPair("cert.pem", "key.pem"))
	certificate.OCSPStaple = []byte{1, 2}
	certificate.SignedCertificateTimestamps = [][]byte{{3}, {4, 5}}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile("ca.pem")))
	config := &tls.Config{
		Certificates:       []tls.Certificate{certificate},
		RootCAs:            roots,
		ClientCAs:          roots,
		ClientAuth:         tls.RequireAndVerifyClientCert,
		ServerName:         "server.test",
		NextProtos:         []string{"test"},
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	if os.Args[1] == "server" {
		serve(os.Args[2], config)
	}
	visit(os.Args[2], config)
	visit(os.Args[2], config)
}
