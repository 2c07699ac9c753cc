package connect

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
)

// A setting can hold a reference to its secret. No error here quotes a value, not even a path: what was taken for one
// may be the secret itself.

// schemeStart needs two letters, so that C:/ starts a path.
var schemeStart = regexp.MustCompile(`^(?i)(?:(data):|([a-z][a-z0-9+.-]+):/)`)

// schemeOf returns the scheme that a value starts with, in lower case, or nothing.
func schemeOf(value string) string {
	m := schemeStart.FindStringSubmatch(value)
	if m == nil {
		return ""
	}
	return strings.ToLower(m[1] + m[2])
}

// isReference reports whether the nats CLI would look a secret up. It takes any other scheme as part of the secret.
func isReference(value string) bool {
	return slices.Contains([]string{"file", "env", "data", "op", "nsc"}, schemeOf(value))
}

// target returns what follows scheme://.
func target(reference string) (string, error) {
	scheme := schemeOf(reference)
	rest, ok := strings.CutPrefix(reference[len(scheme):], "://")
	if !ok || rest == "" {
		return "", fmt.Errorf("its reference is malformed: write %s://NAME", scheme)
	}
	return rest, nil
}

// fetch returns what a reference stands for.
func fetch(reference string) ([]byte, error) {
	switch schemeOf(reference) {
	case "file":
		path, err := pathOf(reference)
		if err != nil {
			return nil, err
		}
		data, err := os.ReadFile(path)
		return data, unreadable(err)
	case "env":
		name, err := target(reference)
		if err != nil {
			return nil, err
		}
		if os.Getenv(name) == "" {
			return nil, errors.New("the variable that its env:// names is empty or not set")
		}
		return []byte(os.Getenv(name)), nil
	case "data":
		header, payload, _ := strings.Cut(reference[len("data:"):], ",")
		data, err := base64.StdEncoding.DecodeString(payload)
		if err != nil || !slices.Contains(strings.Split(strings.ReplaceAll(header, " ", ""), ";"), "base64") {
			return nil, errors.New("its reference is malformed: write data:;base64, and then the secret in base64")
		}
		return data, nil
	case "op", "nsc":
		return nil, fmt.Errorf("txbus runs no other program, so it does not follow %s://: use file://, env:// or data:;base64", schemeOf(reference))
	}
	return nil, errors.New("its reference has an unknown scheme: use a path, file://, env:// or data:;base64")
}

// SecretText returns a secret of one line, given itself or a reference such as file://PATH. No error quotes the value.
func SecretText(value string) (string, error) {
	if !isReference(value) {
		return value, nil
	}
	data, err := fetch(value)
	text := strings.TrimRight(string(data), "\r\n")
	if err == nil && text == "" {
		err = errors.New("what it refers to is empty")
	}
	return text, err
}

// pathOf returns the path of a file that exists, given that path or a file:// reference.
func pathOf(value string) (string, error) {
	switch schemeOf(value) {
	case "":
	case "file":
		path, err := target(value)
		if err != nil {
			return "", err
		}
		value = expand(path)
	default:
		return "", errors.New("it must be a path or file://, and no other reference")
	}
	_, err := os.Stat(value)
	return value, unreadable(err)
}

func unreadable(err error) error {
	if path := new(fs.PathError); errors.As(err, &path) {
		return fmt.Errorf("its file cannot be read: %w", path.Err)
	}
	return err
}

// expand replaces variables in a path, and then a leading ~. A path that would vanish stays as it is, and so fails.
func expand(path string) string {
	path = cmp.Or(os.ExpandEnv(path), path)
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~") {
		return home + path[1:]
	}
	return path
}
