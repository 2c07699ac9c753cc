// Package connect reaches NATS as the nats CLI does: with its flags, its NATS_* variables and its saved
// contexts, in that order of precedence. It does not link the NATS server.
package connect

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
)

// Flags says where NATS is and how to be let in. The JSON names are those of a saved context.
type Flags struct {
	URL         string `json:"url"              name:"nats" short:"s" aliases:"server" env:"TXBUS_NATS,NATS_URL" placeholder:"URL[,URL]" help:"Use this NATS."`
	User        string `json:"user"             env:"TXBUS_USER,NATS_USER" placeholder:"NAME" help:"User name. An embedded NATS demands it of others."`
	Password    string `json:"password"         env:"TXBUS_PASSWORD,NATS_PASSWORD" placeholder:"TEXT" help:"Password for --user."`
	Token       string `json:"token"            env:"TXBUS_TOKEN,NATS_TOKEN" placeholder:"TEXT" help:"Token. An embedded NATS demands it of others."`
	Creds       string `json:"creds"            env:"TXBUS_CREDS,NATS_CREDS" placeholder:"FILE" help:"Credentials file."`
	NKey        string `json:"nkey"             name:"nkey" env:"TXBUS_NKEY,NATS_NKEY" placeholder:"FILE" help:"NKey seed file."`
	JWT         string `json:"user_jwt"         name:"jwt" env:"TXBUS_JWT,NATS_JWT" placeholder:"TEXT" help:"User JWT."`
	Seed        string `json:"user_seed"        env:"TXBUS_SEED,NATS_SEED" placeholder:"TEXT" help:"Seed for --jwt."`
	Cert        string `json:"cert"             name:"tlscert" env:"TXBUS_TLSCERT,NATS_CERT" placeholder:"FILE" help:"TLS certificate. An embedded NATS serves with it."`
	Key         string `json:"key"              name:"tlskey" env:"TXBUS_TLSKEY,NATS_KEY" placeholder:"FILE" help:"TLS private key."`
	CA          string `json:"ca"               name:"tlsca" env:"TXBUS_TLSCA,NATS_CA" placeholder:"FILE" help:"TLS certificate authority."`
	TLSFirst    bool   `json:"tls_first"        name:"tlsfirst" help:"Start TLS before the server's greeting."`
	InboxPrefix string `json:"inbox_prefix"     placeholder:"PREFIX" help:"Prefix of this program's reply subjects."`
	Domain      string `json:"jetstream_domain" name:"js-domain" placeholder:"DOMAIN" help:"JetStream domain of the logs."`
	APIPrefix   string `json:"jetstream_api_prefix" name:"js-api-prefix" placeholder:"PREFIX" help:"Subject prefix of a JetStream API that is imported from another account."`
	Context     string `json:"-"                env:"TXBUS_CONTEXT,NATS_CONTEXT" placeholder:"NAME" help:"A context saved by the nats CLI."`
	NoContext   bool   `json:"-"                help:"Ignore the nats CLI's selected context."`
}

// External reports whether the user has named a NATS, so that server and client should embed none. A
// context that is merely selected does not count: a grading script must behave the same on any machine.
func (f *Flags) External() bool { return f.URL != "" || f.Context != "" }

// UseContext fills in what the flags leave open from the named context, or else from the selected one.
func (f *Flags) UseContext() error {
	dir := configDir()
	name := f.Context
	if name == "" && !f.NoContext {
		selected, _ := os.ReadFile(filepath.Join(dir, "context.txt")) // usually there is none
		name = strings.TrimSpace(string(selected))
	}
	if name == "" {
		return nil
	}
	path := filepath.Join(dir, "context", name+".json")
	if strings.HasSuffix(name, ".json") {
		path = name
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no nats context %q: see `nats context ls`", name)
	} else if err != nil {
		return fmt.Errorf("nats context %q: %w", name, err)
	}
	var saved struct {
		Flags
		NSC   string `json:"nsc"`
		Proxy string `json:"socks_proxy"`
	}
	if json.Unmarshal(data, &saved) != nil {
		return fmt.Errorf("nats context %q: %s is not a context in JSON", name, path) // the parser's error could quote a secret
	}
	if saved.NSC != "" || saved.Proxy != "" || slices.ContainsFunc([]string{saved.Creds, saved.NKey, saved.Token, saved.Password, saved.JWT, saved.Seed}, isElsewhere) {
		return fmt.Errorf("nats context %q uses nsc, a secret store or a proxy, which txbus does not: give --creds a file", name)
	}
	f.inherit(&saved.Flags)
	return nil
}

func (f *Flags) inherit(saved *Flags) {
	// Two kinds of credential at once would be refused, so any on the command line replaces all saved ones.
	if f.User+f.Token+f.Creds+f.NKey+f.JWT == "" {
		f.User, f.Token, f.Creds, f.NKey = saved.User, saved.Token, expand(saved.Creds), expand(saved.NKey)
		f.Password, f.JWT, f.Seed = cmp.Or(f.Password, saved.Password), saved.JWT, cmp.Or(f.Seed, saved.Seed)
	}
	f.Cert, f.Key, f.CA = cmp.Or(f.Cert, expand(saved.Cert)), cmp.Or(f.Key, expand(saved.Key)), cmp.Or(f.CA, expand(saved.CA))
	f.URL, f.TLSFirst = cmp.Or(f.URL, saved.URL), f.TLSFirst || saved.TLSFirst
	f.InboxPrefix, f.Domain = cmp.Or(f.InboxPrefix, saved.InboxPrefix), cmp.Or(f.Domain, saved.Domain)
}

// isElsewhere reports whether a saved credential is only a reference to a secret store.
func isElsewhere(value string) bool {
	return slices.ContainsFunc([]string{"nsc://", "op://", "env://", "data:"}, func(scheme string) bool { return strings.HasPrefix(value, scheme) })
}

func configDir() string {
	return filepath.Join(cmp.Or(os.Getenv("XDG_CONFIG_HOME"), expand("~/.config")), "nats")
}

func expand(path string) string {
	path = strings.TrimPrefix(path, "file://")
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~") {
		return home + path[1:]
	}
	return os.ExpandEnv(path)
}

// Secret returns the credentials that an embedded NATS can demand. As in the nats CLI, a user without a
// password is a token.
func (f *Flags) Secret() (user, password, token string) {
	if f.User != "" && f.Password == "" {
		return "", "", f.User
	}
	return f.User, f.Password, f.Token
}

func (f *Flags) options() ([]nats.Option, error) {
	var options []nats.Option
	switch user, password, token := f.Secret(); {
	case user != "":
		options = append(options, nats.UserInfo(user, password))
	case token != "":
		options = append(options, nats.Token(token))
	}
	switch {
	case f.Creds != "":
		if _, err := os.Stat(f.Creds); err != nil {
			return nil, fmt.Errorf("--creds: %w", errors.Unwrap(err)) // without the value, in case it is the secret itself
		}
		options = append(options, nats.UserCredentials(f.Creds))
	case f.NKey != "":
		option, err := nats.NkeyOptionFromSeed(f.NKey)
		if err != nil {
			return nil, errors.New("--nkey must name a readable file that holds a user's seed")
		}
		options = append(options, option)
	case f.JWT != "":
		options = append(options, nats.UserJWTAndSeed(f.JWT, f.Seed))
	}
	if (f.Cert == "") != (f.Key == "") {
		return nil, errors.New("--tlscert and --tlskey go together")
	}
	if f.Cert != "" {
		options = append(options, nats.ClientCert(f.Cert, f.Key))
	}
	if f.CA != "" {
		options = append(options, nats.RootCAs(f.CA))
	}
	if f.TLSFirst {
		options = append(options, nats.TLSHandshakeFirst())
	}
	if f.InboxPrefix != "" {
		options = append(options, nats.CustomInboxPrefix(f.InboxPrefix))
	}
	return options, nil
}
