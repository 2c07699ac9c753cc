// Crasher is a child for the tests of the harness. It prints whether it is strict, and then ends as its argument says.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"

	"github.com/txbus/txbus/internal/invariant"
)

func main() {
	fmt.Println("strict:", invariant.Strict())
	switch os.Args[1] {
	case "refusal":
		log.Fatal("it cannot go on")
	case "invariant":
		invariant.Broken("the crasher does not crash")
	case "fatal":
		new(sync.Mutex).Unlock()
	case "handler":
		server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { invariant.Broken("no handler panics") }))
		_, _ = http.Get(server.URL) // the server recovers, logs the panic and hangs up
	}
}
