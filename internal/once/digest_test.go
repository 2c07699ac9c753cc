package once

import (
	"encoding/hex"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
)

// These digests were computed by release e33a222, whose operations had every kind of number in Amount. Its idempotency records
// hold such digests, so if one changed, a repeat after an upgrade would be refused as a reuse of its key.
func TestEachKindOfNumberHasTheReleasedDigest(t *testing.T) {
	for want, op := range map[string]bus.Op{
		"d161c1e97309fe1e8ea0762d15e0efbc": {Verb: bus.Balance, Branch: "A", Name: "x"},
		"ec7a30ecdc003af651a7673a479a3b94": {Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 30},
		"e24e41278cf0c5be489cb644ea7648a4": {Verb: bus.Create, Branch: "A", Name: "x", Amount: 30},
		"8df5100b31de391c6d947373abeec3b4": {Verb: bus.Hold, Branch: "A", Name: "x", Amount: 30, Text: "auth"},
		"37f1f45547a166e9d629d009607b91f2": {Verb: bus.Open, Branch: "A", Name: "x", Floor: -500},
		"f8e7c626e2aefad654c7b3dc5aab3691": {Verb: bus.Open, Branch: "A", Name: "x", Floor: bus.NoFloor},
		"7c155d22a984c5603a3bf04ce44f1dd5": {Verb: bus.Expire, Branch: "A", Name: "x", TTL: 15 * time.Minute},
		"49cea50d37ed39aaf3ef1baac797f846": {Verb: bus.KeepOnce, Branch: "A", Name: "x", TTL: time.Hour, Text: "record"},
		"2fa78bcd2e42020bbe52c11a6f6dea67": {Verb: bus.Scan, Branch: "A", Name: "x", Limit: 100, Text: "x5"},
		"898d67215e980c9c2c368aa867357c50": {Verb: bus.History, Branch: "A", Name: "x", Limit: 20},
		"3c3731c966e278c8579b2e530dd551bb": {Verb: bus.Expect, Branch: "A", Name: "x", Text: "5"},
		"7f6d3482ab07dcbb2f2b9df3519dde44": {Verb: bus.Expect, Branch: "A", Name: "x", Kind: bus.Account, Text: "5"},
		"473765f08ace6384ea9069379c480572": {Verb: bus.Expect, Branch: "A", Name: "x", Kind: bus.Text, Text: "5"},
		"ec1425c6a89189e324dc409e932f2fe4": {Verb: bus.Expect, Branch: "A", Name: "x", Kind: bus.Held, Text: "5"},
		"f376311a0886da127a93412ef5cc595c": {Verb: bus.Renumber, Branch: "A", FirstChange: 1 << 50},
		"659198a85c2e52c0b16f68b5db69b896": {Verb: bus.Restore, Branch: "A", ChangeBytes: 4096},
	} {
		key := At("A", "k", "", bus.Ops{op}).IdempotencyKey()
		if got := hex.EncodeToString([]byte(key.Text)); got != want {
			t.Errorf("%+v has the digest %s, want %s", op, got, want)
		}
	}
}
