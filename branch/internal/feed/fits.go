package feed

import (
	"encoding/base64"
	"fmt"
	"iter"
	"slices"
	"unicode/utf8"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// A change that no message could hold would hold up all later ones for ever. So its transaction is refused before it votes.

// lineBytes is more than a change takes besides its texts, its branch's name and its transaction's.
const lineBytes = 352

// SurelyFits reports whether any change with a text of so many bytes can be stored. It spares most write sets a Check.
func (f *Feed) SurelyFits(text int) bool {
	// A byte takes six at most, when JSON escapes it.
	const most = lineBytes + 128 + 6*(1<<10) + 2*(limits.MaxCounterparties+1)*(bus.MaxNameBytes+64)
	return most+6*text <= f.MessageLimit()
}

// Check returns why a write set's changes could never be stored, or nil.
func (f *Feed) Check(txn bus.TxnID, metadata *record.Metadata, written iter.Seq2[string, string]) *bus.Failure {
	limit, shared := f.MessageLimit(), -1
	for name, text := range written {
		if f.SurelyFits(len(text)) {
			continue
		}
		if shared < 0 {
			shared = sharedBytes(f.branch.Name, txn, metadata, written)
		}
		size := base64.StdEncoding.EncodedLen(len(text))
		if utf8.ValidString(text) {
			size = len(appendEscaped(nil, text))
		}
		size += shared + len(appendEscaped(nil, name))
		if size > limit {
			return &bus.Failure{Cause: bus.TooLarge, Branch: f.branch.Name, Name: name, Detail: fmt.Sprintf(
				"its change may take %d bytes, and max_payload or the max_msg_size of the changes' stream leaves room for %d", size, limit)}
		}
	}
	return nil
}

// sharedBytes returns the most that any change of a transaction takes, besides its own name and text.
func sharedBytes(branch string, txn bus.TxnID, metadata *record.Metadata, written iter.Seq2[string, string]) int {
	var others []int
	for name := range written {
		others = append(others, len(appendKey(nil, branch, name)))
	}
	for _, key := range metadata.Others {
		others = append(others, len(appendEscaped(nil, key)))
	}
	slices.Sort(others)
	size := lineBytes + 2*len(branch) + len(txn.Coord) + len(appendEscaped(nil, metadata.Memo))
	for _, n := range others[max(len(others)-limits.MaxCounterparties, 0):] {
		size += n + len(`"",`)
	}
	return size
}
