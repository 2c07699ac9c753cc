package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const moduleRoot = "../../.."

func read(t *testing.T, root, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheListsAreCurrent(t *testing.T) {
	files, err := generate(moduleRoot)
	if err != nil {
		t.Fatal(err)
	}
	for path := range targets {
		if diff := cmp.Diff(read(t, moduleRoot, path), string(files[path])); diff != "" {
			t.Errorf("%s does not match the settings in %s: run `go generate ./branch`\n%s", path, source, diff)
		}
	}
}

// withField returns the root of a copy of the files in which branch.Config has one more field.
func withField(t *testing.T, field string) string {
	t.Helper()
	const config = "type Config struct {\n"
	root := t.TempDir()
	for path := range targets {
		text := read(t, moduleRoot, path)
		if path == source {
			text = strings.Replace(text, config, config+field+"\n", 1)
		}
		if err := os.MkdirAll(filepath.Join(root, filepath.Dir(path)), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(root, path), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestANewSettingTakesOneLine(t *testing.T) {
	const embedded, serve = "embedded/config.go", "cmd/internal/serve/settings.go"
	for field, want := range map[string]map[string][]string{
		"Added int64 `parse:\"size\" default:\"1KiB\" placeholder:\"SIZE\" help:\"Some (default: ${default}).\"`": {
			source:   {"c.Added = cmp.Or(c.Added, 1024)"},
			embedded: {"Added int64", "Added: cfg.Added,"},
			serve: {
				"Added Size `default:\"1024\" placeholder:\"SIZE\" help:\"Some (default: 1KiB).\"`",
				"Added: int64(f.Added),", "cfg.Added = int64(f.Added)",
			},
		},
		"Added time.Duration `nats:\"external\" default:\"90s\" help:\"Some.\"`": {
			source: {"c.Added = cmp.Or(c.Added, 90*time.Second)"},
			serve:  {"Added time.Duration `default:\"90s\" help:\"Some.\"`", "Added: f.Added,"},
		},
		"Added bool": {},
	} {
		root := withField(t, field)
		if err := run(root); err != nil {
			t.Fatal(err)
		}
		got := map[string][]string{}
		for path := range targets {
			for line := range strings.Lines(read(t, root, path)) {
				line = strings.Join(strings.Fields(line), " ")
				if strings.Contains(line, "Added") && line != field {
					got[path] = append(got[path], line)
				}
			}
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s:\n%s", field, diff)
		}
	}
}

func TestABadSettingIsRefused(t *testing.T) {
	for field, want := range map[string]string{
		"Added int `default:\"1\"`":                         "Added: its tags have no help",
		"Added, Other int `help:\"x\"`":                     "a line of its own",
		"Added bool `parse:\"size\" help:\"x\"`":            "does not suit the type bool",
		"Added bool `default:\"true\" help:\"x\"`":          "only a duration or an integer",
		"Added int `default:\"much\" help:\"x\"`":           "much",
		"Added time.Duration `default:\"soon\" help:\"x\"`": "soon",
	} {
		if _, err := generate(withField(t, field)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want an error with %q", field, err, want)
		}
	}
}
