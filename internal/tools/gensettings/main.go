// Command gensettings spreads the settings of a branch from their one list, the tagged fields of branch.Config, to the code that
// must name each of them: the branch's defaults, embedded.Config, and the programs' flags. Run it with `go generate ./branch`.
//
// The Configs cannot share an embedded struct instead, since Go would not let users write embedded.Config{History: ...} then.
//
// It rewrites only the lines between //settings:NAME and //settings:end, and lists.go says what those are. It reads branch.Config
// as text, so it also runs while that package does not compile.
package main

import (
	"fmt"
	"go/format"
	"log"
	"os"
	"path/filepath"
	"strings"
)

// source is the file that declares branch.Config.
const source = "branch/config.go"

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: gensettings MODULE-ROOT")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal("gensettings: ", err)
	}
}

func run(root string) error {
	files, err := generate(root)
	if err != nil {
		return err
	}
	for path, text := range files {
		if err := os.WriteFile(filepath.Join(root, path), text, 0o600); err != nil {
			return err
		}
	}
	return nil
}

// generate returns what each file that has a list should hold, by its path below root.
func generate(root string) (map[string][]byte, error) {
	settings, err := readSettings(filepath.Join(root, source))
	if err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for path, lists := range targets {
		text, err := os.ReadFile(filepath.Join(root, path))
		if err != nil {
			return nil, err
		}
		files[path], err = fill(string(text), lists, settings)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return files, nil
}

// fill replaces the lists in a file's text, and formats it.
func fill(text string, lists []list, settings []setting) ([]byte, error) {
	const end = "//settings:end\n"
	for _, l := range lists {
		start := "//settings:" + l.name + "\n"
		before, rest, _ := strings.Cut(text, start)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return nil, fmt.Errorf("it lacks the line //settings:%s, or the //settings:end after that", l.name)
		}
		text = before + start + l.lines(settings) + end + after
	}
	return format.Source([]byte(text))
}
