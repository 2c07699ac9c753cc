// Package connect reaches NATS as the nats CLI does: with its flags, its NATS_* variables and its saved contexts, in that order of
// precedence. The program client imports it, so it does not link the NATS server.
//
// It reads contexts itself, since neither library called natscontext does what docs/operating/security.md describes:
//
//   - That of orbit.go (v0.1.4) sends a reference such as env://NAME as the password, and ignores user_jwt. Its one function connects,
//     so there is no reading a context first, to refuse it or to let flags replace its credentials.
//   - That of jsm.go (v0.5.2) runs the programs op and nsc, ignores settings that it does not know, and quotes values that may be
//     secrets in its errors. It could just find the file, but any use of it links the whole NATS server.
package connect

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus/safe"
)

const maxPrefixBytes = 256

// Flags says where NATS is and how to be let in.
type Flags struct {
	URL         string `name:"nats" short:"s" aliases:"server" env:"TXBUS_NATS,NATS_URL" placeholder:"URL[,URL]" help:"Use this NATS."`
	User        string `env:"TXBUS_USER,NATS_USER" placeholder:"NAME" help:"User name. An embedded NATS demands it of others."`
	Password    string `env:"TXBUS_PASSWORD,NATS_PASSWORD" placeholder:"TEXT" help:"Password for --user."`
	Token       string `env:"TXBUS_TOKEN,NATS_TOKEN" placeholder:"TEXT" help:"Token. An embedded NATS demands it of others."`
	Creds       string `env:"TXBUS_CREDS,NATS_CREDS" placeholder:"FILE" help:"Credentials file."`
	NKey        string `name:"nkey" env:"TXBUS_NKEY,NATS_NKEY" placeholder:"FILE" help:"NKey seed file."`
	JWT         string `name:"jwt" env:"TXBUS_JWT,NATS_JWT" placeholder:"TEXT" help:"User JWT. Without --seed it must be a bearer token."`
	Seed        string `env:"TXBUS_SEED,NATS_SEED" placeholder:"TEXT" help:"Seed for --jwt."`
	Cert        string `name:"tlscert" env:"TXBUS_TLSCERT,NATS_CERT" placeholder:"FILE" help:"TLS certificate. An embedded NATS serves with it."`
	Key         string `name:"tlskey" env:"TXBUS_TLSKEY,NATS_KEY" placeholder:"FILE" help:"TLS private key."`
	CA          string `name:"tlsca" env:"TXBUS_TLSCA,NATS_CA" placeholder:"FILE" help:"TLS certificate authority."`
	TLSFirst    bool   `name:"tlsfirst" help:"Start TLS before the server's greeting."`
	InboxPrefix string `placeholder:"PREFIX" help:"Prefix of this program's reply subjects."`
	Domain      string `name:"js-domain" placeholder:"DOMAIN" help:"JetStream domain of the logs."`
	APIPrefix   string `name:"js-api-prefix" placeholder:"PREFIX" help:"Subject prefix of a JetStream API that is imported from another account."`
	Context     string `env:"TXBUS_CONTEXT,NATS_CONTEXT" placeholder:"NAME" help:"A context saved by the nats CLI."`
	NoContext   bool   `help:"Ignore the nats CLI's selected context."`

	resolved  bool // the references have been replaced by their secrets
	savedUser bool // User is a context's, and so is no token
}

// External reports whether the user has named a NATS, so that server and client should embed none. A
// context that is merely selected does not count: a grading script must behave the same on any machine.
func (f *Flags) External() bool { return f.URL != "" || f.Context != "" }

// Secret returns the credentials that an embedded NATS can demand, after Resolve. As in the nats CLI, --user without a
// password is a token.
func (f *Flags) Secret() (user, password, token string) {
	if f.userIsToken() {
		return "", "", f.User
	}
	return f.User, f.Password, f.Token
}

func (f *Flags) userIsToken() bool { return f.User != "" && f.Password == "" && !f.savedUser }

// checkSubjects checks what goes into subjects, since NATS closes the connection over an invalid one. It leaves APIPrefix
// without a final dot.
func (f *Flags) checkSubjects() error {
	if f.APIPrefix != "" && f.Domain != "" {
		return errors.New("--js-api-prefix (jetstream_api_prefix in a context) and --js-domain (jetstream_domain) exclude each other: give one")
	}
	if api := strings.TrimSuffix(f.APIPrefix, "."); isLiteralSubject(api) {
		f.APIPrefix = api
	} else if f.APIPrefix != "" {
		return badPrefix("--js-api-prefix (jetstream_api_prefix in a context)", f.APIPrefix)
	}
	if f.InboxPrefix != "" && !isLiteralSubject(f.InboxPrefix) {
		return badPrefix("--inbox-prefix (inbox_prefix in a context)", f.InboxPrefix)
	}
	return nil
}

func isLiteralSubject(s string) bool {
	forbidden := func(r rune) bool { return r == ' ' || r == '*' || r == '>' || !safe.Printable(r) }
	return len(s) <= maxPrefixBytes && !strings.ContainsFunc(s, forbidden) && !slices.Contains(strings.Split(s, "."), "")
}

func badPrefix(setting, value string) error {
	return fmt.Errorf("bad %s %s: write a subject of up to %d bytes, with no space, wildcard or empty token", setting, safe.Brief(value), maxPrefixBytes)
}

func (f *Flags) options() ([]nats.Option, error) {
	if err := f.checkSubjects(); err != nil {
		return nil, err
	}
	options, err := f.credentials()
	if err != nil {
		return nil, err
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
