package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestTapShowsAKeptSnapshot(t *testing.T) {
	t.Parallel()
	c := up(t)
	tap := c.tap(t)
	ask := func(subject, request string) (reply struct{ Outcome, Snapshot string }) {
		answer, err := c.Conn.Request(subject, []byte(request), harness.Patience)
		if err != nil || json.Unmarshal(answer.Data, &reply) != nil || reply.Outcome != "committed" {
			t.Fatalf("%s: %v, %+v", request, err, answer)
		}
		return reply
	}
	token := ask("coord.any.run", `{"snapshot":"new","ops":[]}`).Snapshot
	_, keeper, _ := strings.Cut(token, "@")
	ask("coord."+keeper+".session", fmt.Sprintf(`{"snapshot":%q,"ops":[{"op":"sum","prefix":"A."}]}`, token)) // as another coordinator passes it on
	ask("coord.any.run", fmt.Sprintf(`{"snapshot":%q,"end_snapshot":true,"ops":[{"op":"lookup","key":"B.y"}]}`, token))
	tap.Stdout.Await(t, `"found":false`)
	matchesAll(t, tap.Stdout.String(), `-> any +JSON NEW SNAPSHOT BEGIN READ ONLY`, `-> `+keeper+` +JSON IN SNAPSHOT `+token+` BEGIN READ ONLY; SUM A\.`,
		`JSON LAST OF SNAPSHOT `+token, `-> sender +tx2@\S+ +\{"outcome":"committed"`)
}
