package connect

import (
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

// blame names a setting as a flag and as a context has it.
func blame(flag, saved string, err error) error {
	return fmt.Errorf("%s (%s in a context): %w", flag, saved, err)
}

// Resolve replaces each reference to a password, token, JWT or seed by the secret, and each to a TLS file by its path.
// Connect calls it. It comes after UseContext, and does nothing a second time.
func (f *Flags) Resolve() error {
	if f.resolved {
		return nil
	}
	r := *f
	token := &r.Token
	if r.userIsToken() {
		token = &r.User
	}
	for _, s := range []struct {
		flag, saved string
		value       *string
		resolve     func(string) (string, error)
	}{
		{"--password", "password", &r.Password, SecretText},
		{"--token", "token", token, SecretText},
		{"--jwt", "user_jwt", &r.JWT, SecretText},
		{"--seed", "user_seed", &r.Seed, SecretText},
		{"--tlscert", "cert", &r.Cert, pathOf},
		{"--tlskey", "key", &r.Key, pathOf},
		{"--tlsca", "ca", &r.CA, pathOf},
	} {
		if *s.value == "" {
			continue
		}
		var err error
		*s.value, err = s.resolve(*s.value)
		if err != nil {
			return blame(s.flag, s.saved, err)
		}
	}
	r.resolved = true
	*f = r
	return nil
}

func (f *Flags) credentials() ([]nats.Option, error) {
	if err := f.Resolve(); err != nil {
		return nil, err
	}
	user, password, token := f.Secret()
	options := []nats.Option{nats.Token(token)}
	if user != "" {
		options = append(options, nats.UserInfo(user, password))
	}
	switch {
	case f.Creds != "":
		option, err := credsOption(f.Creds)
		if err != nil {
			return nil, blame("--creds", "creds", err)
		}
		options = append(options, option)
	case f.NKey != "":
		option, err := nkeyOption(f.NKey)
		if err != nil {
			return nil, blame("--nkey", "nkey", err)
		}
		options = append(options, option)
	case f.JWT != "":
		option, err := jwtOption(f.JWT, f.Seed)
		if err != nil {
			return nil, blame("--seed", "user_seed", err)
		}
		options = append(options, option)
	}
	return options, nil
}

var errNoSeed = errors.New("it holds no user's seed")

func isFile(value string) bool { return schemeOf(value) == "" || schemeOf(value) == "file" }

// credsOption has a file read again at each reconnection, so that credentials can be renewed in place.
func credsOption(value string) (nats.Option, error) {
	if isFile(value) {
		path, err := pathOf(value)
		return nats.UserCredentials(path), err
	}
	data, err := fetch(value)
	if err != nil {
		return nil, err
	}
	pair, err := nkeys.ParseDecoratedUserNKey(data)
	if err != nil {
		return nil, errNoSeed
	}
	return nats.UserJWT(func() (string, error) { return nkeys.ParseDecoratedJWT(data) }, pair.Sign), nil
}

func nkeyOption(value string) (nats.Option, error) {
	if isFile(value) {
		path, err := pathOf(value)
		if err != nil {
			return nil, err
		}
		option, err := nats.NkeyOptionFromSeed(path)
		if err != nil {
			return nil, errors.New("it must name a readable file that holds a user's seed")
		}
		return option, nil
	}
	data, err := fetch(value)
	if err != nil {
		return nil, err
	}
	pair, err := nkeys.ParseDecoratedUserNKey(data)
	if err != nil {
		return nil, errNoSeed
	}
	public, err := pair.PublicKey()
	return nats.Nkey(public, pair.Sign), err
}

// jwtOption signs nothing if there is no seed, which NATS accepts of a bearer token. Given a whole credentials file for
// the JWT, it keeps the seed in it from being sent.
func jwtOption(jwt, seed string) (nats.Option, error) {
	present := func() (string, error) {
		bare, err := nkeys.ParseDecoratedJWT([]byte(jwt + "\n"))
		return strings.TrimSpace(bare), err
	}
	if seed == "" {
		return nats.UserJWT(present, func([]byte) ([]byte, error) { return []byte{}, nil }), nil
	}
	pair, err := nkeys.ParseDecoratedUserNKey([]byte(seed + "\n"))
	if err != nil {
		return nil, errNoSeed
	}
	return nats.UserJWT(present, pair.Sign), nil
}
