package bus

import (
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

func TestSharedPinsAreThoseThatWereSent(t *testing.T) {
	pin := rapid.Custom(func(t *rapid.T) Pin {
		return Pin{Branch: rapid.SampledFrom([]string{"A", "B"}).Draw(t, "branch"), Mark: rapid.Uint64Range(0, 2).Draw(t, "mark"), Log: rapid.Uint64Range(0, 1).Draw(t, "log")}
	})
	rapid.Check(t, func(t *rapid.T) {
		d := Decoder{SharePins: true}
		var got, want [][]Pin
		for _, pins := range rapid.SliceOfN(rapid.SliceOfN(pin, 1, 3), 40, 80).Draw(t, "lists") {
			m := Message{Kind: KindCommit, Pins: pins, Cut: 1}
			frame, err := d.Decode(encode(1<<20, m, m)[0].payload)
			if err != nil || &frame.Messages[0].Pins[0] != &frame.Messages[1].Pins[0] || frame.Messages[1].Cut != 1 {
				t.Fatalf("got %+v, %v", frame, err)
			}
			got, want = append(got, frame.Messages[1].Pins), append(want, pins)
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatal(diff)
		}
	})
}
