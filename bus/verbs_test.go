package bus

import "testing"

// A row that is edited by mistake would change what released programs see.
func TestVerbs(t *testing.T) {
	for v, want := range map[Verb]struct {
		text          string
		reads, writes bool
	}{
		0:            {"#0 A.x", false, false},
		Deposit:      {"DEPOSIT A.x 5", false, true},
		Withdraw:     {"WITHDRAW A.x 5", false, true},
		Balance:      {"BALANCE A.x", true, false},
		Set:          {`SET A.x "t"`, false, true},
		Get:          {"GET A.x", true, false},
		Delete:       {"DELETE A.x", false, true},
		Lookup:       {"LOOKUP A.x", true, false},
		Expect:       {`EXPECT A.x "t"`, false, false},
		ExpectAbsent: {"EXPECT-ABSENT A.x", false, false},
		Once:         {"ONCE x", false, true},
		Scan:         {"SCAN A.x", true, false},
		Create:       {"CREATE A.x 5", false, true},
		255:          {"#255 A.x", false, false},
	} {
		op := Op{Verb: v, Branch: "A", Name: "x", Amount: 5, Text: "t"}
		text := (&Message{Kind: KindRequest, Ops: []Op{op}}).String()
		if text != want.text || v.Reads() != want.reads || v.Writes() != want.writes {
			t.Errorf("verb %d is %s, reads: %t, writes: %t; want %+v", uint8(v), text, v.Reads(), v.Writes(), want)
		}
		if err := op.Check(); (err != nil) != (text[0] == '#') {
			t.Errorf("the check of %s gives %v", text, err)
		}
	}
}
