package jsontxn

import (
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

// field is a name that a request or an operation may have.
type field uint8

const (
	noField field = iota
	fieldOps
	fieldOnce
	fieldFingerprint
	fieldMemo
	fieldReadOnly
	fieldDryRun
	fieldSnapshot
	fieldEndSnapshot
	fieldEach

	fieldOp
	fieldKey
	fieldPrefix
	fieldSubject
	fieldBranch
	fieldAmount
	fieldAs
	fieldFloor
	fieldText
	fieldBase64
	fieldBalance
	fieldHeld
	fieldAfter
	fieldBefore
	fieldLimit
	fieldReverse
	fieldHeaders
	fieldForUpdate
	fieldCount
)

var fieldNames = [fieldCount]string{
	fieldOps: "ops", fieldOnce: "once", fieldFingerprint: "fingerprint", fieldMemo: "memo", fieldReadOnly: "read_only", fieldDryRun: "dry_run",
	fieldSnapshot: "snapshot", fieldEndSnapshot: "end_snapshot",
	fieldEach: "each", fieldOp: "op", fieldKey: "key", fieldPrefix: "prefix", fieldSubject: "subject", fieldBranch: "branch", fieldAmount: "amount", fieldAs: "as",
	fieldFloor: "floor", fieldText: "text", fieldBase64: "base64", fieldBalance: "balance", fieldHeld: "held", fieldAfter: "after",
	fieldBefore: "before", fieldLimit: "limit", fieldReverse: "reverse", fieldHeaders: "headers", fieldForUpdate: "for_update",
}

var fieldsByName = func() map[string]field {
	byName := map[string]field{}
	for f := fieldOps; f < fieldCount; f++ {
		byName[fieldNames[f]] = f
	}
	return byName
}()

func (f field) String() string { return strconv.Quote(fieldNames[f]) }

func noSuchField(of, name string, allowed fieldSet) error {
	return fmt.Errorf("%s has no field %s: it takes %s", of, safe.Brief(name), allowed&^setOf(fieldOp))
}

type fieldSet uint32

func setOf(fields ...field) (s fieldSet) {
	for _, f := range fields {
		s |= 1 << f
	}
	return s
}

func (s fieldSet) has(f field) bool { return s&(1<<f) != 0 }

func (s fieldSet) len() int { return bits.OnesCount32(uint32(s)) }

func (s fieldSet) first() field { return field(bits.TrailingZeros32(uint32(s))) }

func (s fieldSet) String() string {
	var names []string
	for ; s != 0; s &= s - 1 {
		names = append(names, s.first().String())
	}
	return strings.Join(names, ", ")
}
