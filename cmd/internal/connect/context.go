package connect

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

// savedContext is a context of the nats CLI.
type savedContext struct {
	Flags
	nsc, proxy, certStore string
}

// settings says where each setting that the nats CLI knows goes. Nil is for one that has no bearing on txbus.
func (s *savedContext) settings() map[string]any {
	return map[string]any{
		"url": &s.URL, "inbox_prefix": &s.InboxPrefix, "jetstream_domain": &s.Domain, "jetstream_api_prefix": &s.APIPrefix,
		"user": &s.User, "password": &s.Password, "token": &s.Token,
		"creds": &s.Creds, "nkey": &s.NKey, "user_jwt": &s.JWT, "user_seed": &s.Seed,
		"cert": &s.Cert, "key": &s.Key, "ca": &s.CA, "tls_first": &s.TLSFirst,
		"nsc": &s.nsc, "socks_proxy": &s.proxy, "windows_cert_store": &s.certStore,

		"name": nil, "description": nil, "color_scheme": nil,
		// txbus hears no advisories.
		"jetstream_event_prefix": nil,
		// These mean nothing without windows_cert_store.
		"windows_cert_match_by": nil, "windows_cert_match": nil, "windows_ca_certs_match": nil,
	}
}

// UseContext fills in what the flags leave open from the named context, or else from the selected one. It refuses a
// context with a setting that txbus would not obey, and checks the JetStream settings wherever they come from.
func (f *Flags) UseContext() error {
	name := f.Context
	if name == "" && !f.NoContext {
		selected, _ := os.ReadFile(filepath.Join(configDir(), "context.txt")) // usually there is none
		name = strings.TrimSpace(string(selected))
	}
	if name == "" {
		return f.checkSubjects()
	}
	data, err := os.ReadFile(contextPath(name))
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no nats context %q: see `nats context ls`", name)
	}
	var saved savedContext
	if err == nil {
		err = saved.parse(data)
	}
	if err == nil {
		err = f.inherit(&saved)
	}
	if err != nil {
		return fmt.Errorf("nats context %q: %w", name, err)
	}
	return f.checkSubjects()
}

func configDir() string {
	return filepath.Join(cmp.Or(os.Getenv("XDG_CONFIG_HOME"), expand("~/.config")), "nats")
}

func contextPath(name string) string {
	if _, err := os.Stat(name); err == nil && strings.HasSuffix(name, ".json") {
		return name
	}
	return filepath.Join(configDir(), "context", name+".json")
}

// parse passes on none of the decoder's errors, which could quote a secret.
func (s *savedContext) parse(data []byte) error {
	var values map[string]json.RawMessage
	if json.Unmarshal(data, &values) != nil {
		return errors.New("it is not a context in JSON")
	}
	settings := s.settings()
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch into, known := settings[strings.ToLower(name)]; {
		case !known && !isUnset(values[name]):
			return fmt.Errorf("txbus does not know its setting %s: use a context without it, or flags and --no-context", safe.Brief(name))
		case into != nil && json.Unmarshal(values[name], into) != nil:
			return fmt.Errorf("its setting %s has a value of the wrong type", name)
		}
	}
	return nil
}

// isUnset reports whether a value is what the nats CLI saves for a setting that is not in use.
func isUnset(value json.RawMessage) bool {
	return slices.Contains([]string{`null`, `""`, `false`, `0`, `[]`, `{}`}, string(value))
}

func (f *Flags) inherit(saved *savedContext) error {
	// Two kinds of credential at once would be refused, so any on the command line replaces all saved ones.
	ownCredentials := f.User+f.Token+f.Creds+f.NKey+f.JWT != ""
	switch {
	case saved.proxy != "":
		return errors.New("txbus does not support socks_proxy: use a context without it")
	case saved.certStore != "":
		return errors.New("txbus does not support windows_cert_store: use a context with cert and key files")
	case saved.nsc != "" && (!ownCredentials || f.URL+saved.URL == ""):
		return errors.New("txbus does not run nsc, which has its credentials and servers: give --creds and --nats")
	case !ownCredentials:
		f.inheritCredentials(&saved.Flags)
	case f.JWT != "":
		f.Seed = cmp.Or(f.Seed, saved.Seed)
	}
	f.Cert = cmp.Or(f.Cert, expand(saved.Cert))
	f.Key = cmp.Or(f.Key, expand(saved.Key))
	f.CA = cmp.Or(f.CA, expand(saved.CA))
	f.TLSFirst = f.TLSFirst || saved.TLSFirst
	f.URL = cmp.Or(f.URL, saved.URL)
	f.InboxPrefix = cmp.Or(f.InboxPrefix, saved.InboxPrefix)
	f.Domain = cmp.Or(f.Domain, saved.Domain)
	f.APIPrefix = cmp.Or(f.APIPrefix, saved.APIPrefix)
	return nil
}

// inheritCredentials takes the token and the first other kind that there is, in the order of the nats CLI.
func (f *Flags) inheritCredentials(saved *Flags) {
	f.Token = saved.Token
	switch {
	case saved.User != "":
		f.User, f.savedUser = saved.User, true
		f.Password = cmp.Or(f.Password, saved.Password)
	case saved.Creds != "":
		f.Creds = expand(saved.Creds)
	case saved.NKey != "":
		f.NKey = expand(saved.NKey)
	case saved.JWT != "":
		f.JWT = saved.JWT
		f.Seed = cmp.Or(f.Seed, saved.Seed)
	}
}
