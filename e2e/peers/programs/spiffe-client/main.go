// Calls the SPIFFE Workload API at SPIFFE_ENDPOINT_SOCKET with go-spiffe, and prints a JSON line for each answer.
// usage: spiffe-client watch | svid | bundles | jwt
package main

import (
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/svid/jwtsvid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
	"github.com/spiffe/go-spiffe/v2/workloadapi"
)

type answer struct {
	ID     string         `json:"id,omitempty"`
	Serial string         `json:"serial,omitempty"`
	Key    []byte         `json:"key,omitempty"`
	Roots  map[string]int `json:"roots,omitempty"`
	Error  string         `json:"error,omitempty"`
}

func show(result answer, err error) {
	if err != nil {
		result.Error = err.Error()
	}
	json.NewEncoder(os.Stdout).Encode(result)
}

func countRoots(set *x509bundle.Set) map[string]int {
	counts := map[string]int{}
	for _, bundle := range set.Bundles() {
		counts[bundle.TrustDomain().Name()] = len(bundle.X509Authorities())
	}
	return counts
}

type watcher struct{}

// Each SVID must verify against the bundles that came with it.
func (watcher) OnX509ContextUpdate(update *workloadapi.X509Context) {
	chain := update.DefaultSVID().Certificates
	id, _, err := x509svid.Verify(chain, update.Bundles)
	show(answer{
		ID:     id.String(),
		Serial: chain[0].SerialNumber.Text(16),
		Key:    chain[0].RawSubjectPublicKeyInfo,
		Roots:  countRoots(update.Bundles),
	}, err)
}

func (watcher) OnX509ContextWatchError(err error) { show(answer{}, err) }

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	defer cancel()
	switch os.Args[1] {
	case "watch":
		workloadapi.WatchX509Context(ctx, watcher{})
	case "svid":
		if update, err := workloadapi.FetchX509Context(ctx); err != nil {
			show(answer{}, err)
		} else {
			watcher{}.OnX509ContextUpdate(update)
		}
	case "bundles":
		if set, err := workloadapi.FetchX509Bundles(ctx); err != nil {
			show(answer{}, err)
		} else {
			show(answer{Roots: countRoots(set)}, nil)
		}
	case "jwt":
		_, err := workloadapi.FetchJWTSVID(ctx, jwtsvid.Params{Audience: "test"})
		show(answer{}, err)
	}
}
