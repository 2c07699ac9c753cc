// Command txbus runs, uses and watches a txbus cluster. See `txbus --help`.
package main

import "github.com/txbus/txbus/cmd/internal/cli"

func main() { cli.Main() }
