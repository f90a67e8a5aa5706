// Go's crypto/tls in memory, on one thread. It does the work that worker.ts describes, and prints operations per CPU second.
//
//	go-tls full|resumed|RECORD_BYTES SECONDS
package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"runtime"
	"strconv"
	"syscall"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// One end of a buffered pipe. With one thread and yields in place of locks, it costs next to nothing.
type pipe struct {
	net.Conn
	in, out *bytes.Buffer
}

func (p pipe) Write(data []byte) (int, error) { return p.out.Write(data) }

func (p pipe) Read(data []byte) (int, error) {
	for p.in.Len() == 0 {
		runtime.Gosched()
	}
	return p.in.Read(data)
}

// The server sends one byte, and the client reads it, and with it any ticket.
func handshake(config *tls.Config) (client, server *tls.Conn) {
	up, down := new(bytes.Buffer), new(bytes.Buffer)
	client, server = tls.Client(pipe{in: down, out: up}, config), tls.Server(pipe{in: up, out: down}, config)
	done := make(chan struct{})
	go func() {
		must(server.Write([]byte{1}))
		close(done)
	}()
	must(client.Read(make([]byte, 1)))
	<-done
	return client, server
}

func cpuSeconds() float64 {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

func rate(seconds float64, batch int, operation func()) float64 {
	start, count := cpuSeconds(), 0
	for cpuSeconds()-start < seconds {
		for range batch {
			operation()
		}
		count += batch
	}
	return float64(count) / (cpuSeconds() - start)
}

func main() {
	runtime.GOMAXPROCS(1)
	work, seconds := os.Args[1], must(strconv.ParseFloat(os.Args[2], 64))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile("ca.crt")))
	config := &tls.Config{
		Certificates:                []tls.Certificate{must(tls.LoadX509KeyPair("leaf.crt", "leaf.key"))},
		RootCAs:                     roots,
		ClientCAs:                   roots,
		ClientAuth:                  tls.RequireAndVerifyClientCert,
		ServerName:                  "bench.test",
		MinVersion:                  tls.VersionTLS13,
		CurvePreferences:            []tls.CurveID{tls.X25519MLKEM768},
		SessionTicketsDisabled:      work != "resumed",
		ClientSessionCache:          tls.NewLRUClientSessionCache(1),
		DynamicRecordSizingDisabled: true,
	}
	client, server := handshake(config)

	batch, operation := 1, func() {
		if client, _ := handshake(config); client.ConnectionState().DidResume != (work == "resumed") {
			log.Fatal("the handshake was not ", work)
		}
	}
	if size, err := strconv.Atoi(work); err == nil {
		sent, received := make([]byte, size), make([]byte, size)
		batch, operation = 1000, func() {
			must(client.Write(sent))
			must(io.ReadFull(server, received))
		}
	}
	rate(seconds/4, batch, operation)
	fmt.Println(rate(seconds, batch, operation))
}
