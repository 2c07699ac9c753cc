package once

import (
	"encoding/hex"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

var (
	ops    = []bus.Op{{Verb: bus.Withdraw, Branch: "A", Name: "x", Amount: 5}, {Verb: bus.Balance, Branch: "B", Name: "y"}}
	values = []bus.Value{{Kind: bus.Account, Amount: -5, Attributes: bus.Attributes{Floor: -9, Held: 2}}}
	record = Record{Key: HashOf("k"), Digest: HashOf("d"), Txn: bus.TxnID{Coord: "c", N: 300}, Result: EncodeResult(ops, values)}
)

// Logs and backups have all of these.
func TestStoredFormsStay(t *testing.T) {
	for _, c := range [][2]string{
		{record.Key.String(), "glTDKakoUPbVOd03b0gW7g"},
		{hex.EncodeToString([]byte(At("A", "k", "f", ops)[0].Text)), "f5a06d3c52937089c51b7c6c1cc1948c"},
		{hex.EncodeToString(record.Append(nil)), "18ac3e7343f016890c510e93f9352611" + "ac02" + "0163" + "13" + "920291" + "950103a142a179" + "9701fbc40090f70200"},
		{hex.EncodeToString([]byte(At("B", "k", "", ops)[0].Text)), "8ce6c52116e9ecec13175873dccc76c7"},
		{hex.EncodeToString([]byte(Interactive("B", "k", "").Text)), "6e340b9cffb37a989ca544e6bb780a2c"},
		{hex.EncodeToString([]byte(At("B", "k", "", nil)[0].Text)), "e3b0c44298fc1c149afbf4c8996fb924"},
		{At("B", "k", "", ops)[0].Text, Everywhere("k", ops)[0].Text},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestARepeatGetsTheFirstLayout(t *testing.T) {
	gotOps, got, err := DecodeResult(record.Result, nil)
	if diff := cmp.Diff([]bus.Op{{}, ops[1]}, gotOps) + cmp.Diff(values, got); diff != "" || err != nil {
		t.Error(diff, err)
	}
	if gotOps, _, err := DecodeResult("", ops[:1]); len(gotOps) != 1 || err != nil {
		t.Errorf("a repeat of a write gets %v, %v", gotOps, err)
	}
	if _, _, err := DecodeResult("", ops); err == nil {
		t.Error("a read gets a value that nobody has stored")
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(record.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		fuzztest.Proportionate(t, data, func() {
			r, err := ParseRecord(record.Key.String(), string(data))
			if err != nil {
				return
			}
			row := r.Row(1)
			if again, err := ParseRecord(row.Name, row.Text); again != r || err != nil {
				t.Errorf("%v comes back as %v, %v", r, again, err)
			}
			_, _, _ = DecodeResult(r.Result, nil)
		})
	})
}
