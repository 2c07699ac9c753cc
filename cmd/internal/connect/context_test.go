package connect

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
)

const secret = "s3cret"

func write(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// use returns what flags and a context with these settings would connect with.
func use(t *testing.T, f *Flags, settings string) (o nats.Options, err error) {
	t.Helper()
	f.Context = write(t, "saved.json", "{"+settings+"}")
	if err := f.UseContext(); err != nil {
		return o, err
	}
	options, err := f.options()
	for i := 0; err == nil && i < len(options); i++ {
		err = options[i](&o)
	}
	return o, err
}

func TestReferencesAreFollowed(t *testing.T) {
	file := write(t, "secret", secret+"\r\n")
	t.Setenv("THE_SECRET", secret)
	t.Setenv("HOME", filepath.Dir(file))
	for value, want := range map[string]string{
		"file://" + file: secret, "FILE://~/secret": secret, "file://${HOME}/secret": secret, "env://THE_SECRET": secret,
		"data:text/plain;base64," + base64.StdEncoding.EncodeToString([]byte(secret)): secret,
		"$THE_SECRET": "$THE_SECRET", "https://x": "https://x", "op:x": "op:x",
	} {
		saved, err := use(t, &Flags{}, `"user":"u","password":"`+value+`","token":"`+value+`"`)
		if err != nil || saved.User != "u" || saved.Password != want || saved.Token != want {
			t.Errorf("%s in a context: password %q, token %q, %v", value, saved.Password, saved.Token, err)
		}
		if given, err := use(t, &Flags{User: value}, ""); err != nil || given.User != "" || given.Token != want {
			t.Errorf("%s as --user: token %q, %v", value, given.Token, err)
		}
	}
}

func TestASecretIsNoReference(t *testing.T) {
	t.Setenv("THE_SECRET", "env://OTHER")
	f := &Flags{Token: "env://THE_SECRET"}
	if err := f.Resolve(); err != nil {
		t.Fatal(err)
	}
	if o, err := use(t, f, ""); err != nil || o.Token != "env://OTHER" {
		t.Errorf("token %q, %v", o.Token, err)
	}
}

func TestWhatCannotBeObeyedIsRefusedByName(t *testing.T) {
	t.Setenv("THE_SECRET", secret)
	for settings, want := range map[string]string{
		`"socks_proxy":"socks5://u:s3cret@127.0.0.1:1"`:     "socks_proxy",
		`"nsc":"nsc://o/a/u"`:                               "nsc",
		`"windows_cert_store":"user"`:                       "windows_cert_store",
		`"quic":"s3cret"`:                                   `does not know its setting "quic"`,
		`"password":["s3cret"]`:                             "password has a value of the wrong type",
		`"password":s3cret`:                                 "not a context in JSON",
		`"user":"u","password":"op://s3cret/x"`:             "(password in a context): txbus runs no other program, so it does not follow op://",
		`"user":"u","password":"file:///s3cret"`:            "(password in a context): its file cannot be read",
		`"user":"u","password":"file:/s3cret"`:              "(password in a context): its reference is malformed",
		`"token":"file://` + write(t, "empty", "\n") + `"`:  "(token in a context): what it refers to is empty",
		`"token":"env://s3cret"`:                            "(token in a context): the variable",
		`"token":"data:,s3cret00"`:                          "(token in a context): its reference is malformed",
		`"user_jwt":"data:;base64,s3cret!"`:                 "(user_jwt in a context): its reference is malformed",
		`"user_jwt":"x","user_seed":"env://THE_SECRET"`:     "(user_seed in a context): it holds no user's seed",
		`"creds":"nsc://o/a/s3cret"`:                        "(creds in a context): txbus runs no other program",
		`"creds":"vault://s3cret"`:                          "(creds in a context): its reference has an unknown scheme",
		`"creds":"env://THE_SECRET"`:                        "(creds in a context): it holds no user's seed",
		`"creds":"$NO_SUCH_VARIABLE"`:                       "(creds in a context): its file cannot be read",
		`"nkey":"s3cret"`:                                   "(nkey in a context): its file cannot be read",
		`"key":"s3cret"`:                                    "(key in a context): its file cannot be read",
		`"ca":"env://THE_SECRET"`:                           "(ca in a context): it must be a path",
		`"inbox_prefix":"_INBOX x"`:                         "inbox_prefix",
		`"jetstream_api_prefix":"JS.*.API"`:                 "bad --js-api-prefix",
		`"jetstream_api_prefix":"JS..API"`:                  "bad --js-api-prefix",
		`"jetstream_api_prefix":"."`:                        "bad --js-api-prefix",
		`"jetstream_api_prefix":"JS\r\nPING"`:               "bad --js-api-prefix",
		`"jetstream_api_prefix":"a","jetstream_domain":"b"`: "exclude each other",
	} {
		if _, err := use(t, &Flags{}, settings); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("%s: %v, want an error with %q and no secret", settings, err, want)
		}
	}
	if err := (&Flags{NoContext: true, Domain: "hub", APIPrefix: "JS.API"}).UseContext(); err == nil {
		t.Error("without a context, a domain goes with an API prefix")
	}
}

func TestSettingsThatPass(t *testing.T) {
	f := &Flags{}
	o, err := use(t, f, `"name":"n","description":"d","color_scheme":"red","jetstream_event_prefix":"e","windows_cert_match_by":"subject",
		"later":"","later_list":null,"jetstream_api_prefix":"JS.bank.API.","tls_first":true,"user":"u","creds":"/unused"`)
	if err != nil || f.APIPrefix != "JS.bank.API" || !o.TLSHandshakeFirst || o.User != "u" || o.Token != "" || o.UserJWT != nil {
		t.Errorf("API prefix %q, user %q, token %q, %v", f.APIPrefix, o.User, o.Token, err)
	}
	f = &Flags{Token: "mine", APIPrefix: "mine"}
	o, err = use(t, f, `"url":"nats://127.0.0.1:1","nsc":"o/a/u","user":"u","password":"op://v/i/f","jetstream_api_prefix":"saved"`)
	if err != nil || f.APIPrefix != "mine" || o.Token != "mine" || o.User != "" {
		t.Errorf("flags over a context: API prefix %q, user %q, token %q, %v", f.APIPrefix, o.User, o.Token, err)
	}
}
