package e2e

import (
	"encoding/base64"
	"fmt"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"

	"github.com/txbus/txbus/test/internal/harness"
)

// The nats CLI saves each context, so every setting that it writes is read too.
func TestContextsReferToSecrets(t *testing.T) {
	t.Parallel()
	user, operator, account := must(nkeys.CreateUser()), must(nkeys.CreateOperator()), must(nkeys.CreateAccount())
	claims := jwt.NewUserClaims(must(user.PublicKey()))
	signed, seed := must(claims.Encode(account)), string(must(user.Seed()))
	claims.BearerToken = true
	bearer := must(claims.Encode(account))
	creds := string(must(jwt.FormatUserConfig(signed, []byte(seed))))

	serve := func(config string, credentials ...string) string {
		url := harness.StartNATS(t, 1, false, config).URL()
		harness.Start(t, "txbus", append([]string{"serve", "A", "--nats", url}, credentials...)...).Stderr.Await(t, "ready")
		return url
	}
	file := func(content string) string { return "file://" + harness.File(t, "secret", content+"\n") }
	trusting := serve(fmt.Sprintf("operator: %q\nresolver: MEMORY\nresolver_preload { %s: %q }", must(jwt.NewOperatorClaims(must(operator.PublicKey())).Encode(operator)),
		must(account.PublicKey()), must(jwt.NewAccountClaims(must(account.PublicKey())).Encode(operator))), "--jwt", bearer)
	listing := serve(fmt.Sprintf("authorization { users: [{ user: u, password: %s }, { user: open }, { nkey: %s }] }", secret, must(user.PublicKey())),
		"--user", "u", "--password", file(secret))

	for name, flags := range map[string][]string{
		"password in a file": {"-s", listing, "--user", "u", "--password", file(secret)},
		"nkey in a variable": {"-s", listing, "--nkey", "env://SEED"},
		"creds in place":     {"-s", trusting, "--creds", "data:;base64," + base64.StdEncoding.EncodeToString([]byte(creds))},
		"creds in a file":    {"-s", trusting, "--creds", file(creds)},
		"JWT and seed":       {"-s", trusting, "--jwt", file(signed), "--seed", "env://SEED"},
		"JWT from creds":     {"-s", trusting, "--jwt", file(creds), "--seed", file(creds)},
		"bearer JWT":         {"-s", trusting, "--jwt", file(bearer)},
	} {
		t.Run(name, func(t *testing.T) {
			home := "XDG_CONFIG_HOME=" + t.TempDir()
			harness.Start(t, "nats", append([]string{home, "SEED=" + seed, "context", "add", "bank"}, flags...)...).Succeeds()
			says(t, harness.Feed(t, deposit, "txbus", home, "SEED="+seed, "shell", "--context", "bank"), deposited)
		})
	}
	says(t, harness.Feed(t, deposit, "txbus", "shell", "--context", harness.File(t, "open.json", `{"url":"`+listing+`","user":"open"}`)), deposited)
	harness.Feed(t, deposit, "txbus", "shell", "--nats", trusting, "--jwt", signed).Refuses("refused the credentials")
}
