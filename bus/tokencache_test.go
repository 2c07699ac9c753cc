package bus

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

func TestSharedTokensAreThoseThatWereSent(t *testing.T) {
	token := rapid.Custom(func(t *rapid.T) FencingToken {
		return FencingToken{Branch: rapid.SampledFrom([]string{"A", "B"}).Draw(t, "branch"), LogIndex: rapid.Uint64Range(0, 2).Draw(t, "log index"), Log: rapid.Uint64Range(0, 1).Draw(t, "log")}
	})
	rapid.Check(t, func(t *rapid.T) {
		d := Decoder{ShareTokens: true}
		var got, want [][]FencingToken
		for _, tokens := range rapid.SliceOfN(rapid.SliceOfN(token, 1, 3), 40, 80).Draw(t, "lists") {
			m := Message{Kind: KindCommit, Tokens: tokens, Snapshot: 1}
			frame, err := d.Decode(encode(1<<20, m, m)[0].payload)
			if err != nil || &frame.Messages[0].Tokens[0] != &frame.Messages[1].Tokens[0] || frame.Messages[1].Snapshot != 1 {
				t.Fatalf("got %+v, %v", frame, err)
			}
			got, want = append(got, frame.Messages[1].Tokens), append(want, tokens)
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatal(diff)
		}
	})
}
