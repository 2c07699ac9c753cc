package bus

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

const (
	// How many operations or values a line of text shows, and its greatest length: in a NATS header, and in Content. A header line
	// must leave room for a piece of a frame within MinPayload.
	headerItems, headerBytes   = 4, 480
	contentItems, contentBytes = 32, 4096
)

func nameOf(names []string, n uint8) string {
	if int(n) < len(names) && names[n] != "" {
		return names[n]
	}
	return "#" + strconv.Itoa(int(n))
}

// String returns the message as one safe line of bounded length, such as
// "tx42@A-k3x9q2m1 DEPOSIT foo 10".
func (m *Message) String() string { return string(m.appendLine(nil)) }

// Label returns the first word of String: the name of the message's transaction, or "" if it has
// none. A client's request that has no TxnID yet is named after its Ref, such as "req7".
func (m *Message) Label() string { return string(m.appendLabel(nil)) }

// Content returns String without the Label, and shows more of a long message.
func (m *Message) Content() string {
	return string(clip(m.appendContent(nil, contentItems), contentBytes))
}

func (m *Message) appendLine(b []byte) []byte {
	b = m.appendLabel(b)
	if len(b) > 0 {
		b = append(b, ' ')
	}
	return clip(m.appendContent(b, headerItems), headerBytes)
}

func clip(line []byte, length int) []byte {
	if len(line) > length {
		return append(line[:safe.RuneStart(line, length)], "..."...)
	}
	return line
}

func (m *Message) appendLabel(b []byte) []byte {
	switch {
	case m.Txn.N != 0:
		return m.Txn.appendTo(b)
	case m.Ref.N != 0:
		return strconv.AppendUint(append(b, "req"...), m.Ref.N, 10)
	}
	return b
}

func (m *Message) appendContent(b []byte, shown int) []byte {
	switch m.Kind {
	case KindRequest, KindExecute:
		return m.appendRequest(b, shown)
	case KindReply, KindResult, KindOutcome, KindVerdict:
		return m.appendAnswer(b, shown)
	case KindCancel:
		return append(b, "ABORT"...)
	case KindWound:
		return m.appendFailure(append(b, "ABORT"...))
	case KindWaiting:
		if f := m.Failure; f != nil {
			return fmt.Appendf(b, "WAITING for %s on %s", f.Rival, safe.Text(f.Key()))
		}
	case KindInquire:
		return fmt.Appendf(b, "INQUIRE about req%d at %s", m.About.N, m.Txn.Coord)
	case KindStatus, KindPresence:
		if len(m.Nodes) == 1 {
			return m.appendNode(b, &m.Nodes[0])
		}
	case KindBarrier, KindBarrierAck, KindResume, KindResumed, KindDrop:
		return m.appendSnapshot(b)
	case KindWaits:
		return fmt.Appendf(b, "WAITS on %d keys", len(m.Queues))
	case KindConfirm, KindConfirmed:
		return appendItems(append(append(b, m.Kind.String()...), ' '), m.Edges, shown, ", ", func(b []byte, e *Edge) []byte {
			return append(b, e.String()...)
		})
	default:
	}
	return m.appendFailure(append(b, m.Kind.String()...))
}

func (m *Message) appendNode(b []byte, n *Node) []byte {
	b = fmt.Appendf(b, "%s %s", m.Kind, n.Role)
	if n.Stage != 0 {
		b = fmt.Appendf(b, " (%s)", n.Stage)
	}
	b = fmt.Appendf(b, ", epoch %d", n.Epoch)
	if m.Successor != 0 {
		b = fmt.Appendf(b, ", successor %x", m.Successor)
	}
	if n.Trouble != "" {
		b = append(append(b, ' '), safe.Text(n.Trouble)...)
	}
	return b
}

func (m *Message) appendSnapshot(b []byte) []byte {
	b = fmt.Appendf(b, "%s snapshot %d", m.Kind, m.Snapshot)
	if len(m.Votes) > 0 {
		b = fmt.Appendf(b, " (votes in question: %d)", len(m.Votes))
	}
	return m.appendFailure(b)
}

func (m *Message) appendRequest(b []byte, shown int) []byte {
	start := len(b)
	separate := func() []byte {
		if len(b) > start {
			return append(b, "; "...)
		}
		return b
	}
	if m.Kind == KindRequest && m.Seq == 1 {
		b = append(b, "BEGIN"...)
	}
	if m.ReadOnly {
		b = append(b, " READ ONLY"...)
	}
	if len(m.Ops) > 0 {
		b = appendItems(separate(), m.Ops, shown, "; ", appendOp)
	}
	if m.Snapshot != 0 {
		b = fmt.Appendf(b, " in snapshot %d", m.Snapshot)
	}
	if m.Metadata != nil && m.Metadata.Memo != "" {
		b = appendOp(separate(), &Op{Verb: Memo, Text: m.Metadata.Memo})
	}
	switch m.End {
	case EndCommit:
		b = append(separate(), "COMMIT"...)
	case EndAbort:
		b = append(separate(), "ABORT"...)
	case EndDryRun:
		b = append(separate(), "DRY RUN"...)
	case EndConfirm:
		b = append(separate(), "PREPARE read-only"...)
	case EndPrepare:
		b = append(separate(), "PREPARE"...)
		if len(m.Tokens) == 1 {
			b = append(b, " and COMMIT"...)
		}
	case EndOpen:
	}
	return b
}

func (m *Message) appendAnswer(b []byte, shown int) []byte {
	switch {
	case m.State == Running:
		b = append(b, "OK"...)
	case m.Kind == KindOutcome && m.State == Committed:
		b = append(b, "COMMIT OK"...)
	case m.Kind == KindResult && m.Failure != nil && m.Failure.Cause == Negative:
		b = append(b, "NO"...)
	default:
		b = append(b, m.State.String()...)
	}
	if len(m.Values) > 0 && m.Failure == nil {
		b = appendItems(append(b, ' '), m.Values, shown, ", ", appendValue)
	}
	return m.appendFailure(b)
}

func (m *Message) appendFailure(b []byte) []byte {
	if m.Failure == nil {
		return b
	}
	return append(append(b, ' '), m.Failure.String()...)
}

func appendItems[T any](b []byte, items []T, shown int, separator string, item func([]byte, *T) []byte) []byte {
	for i := range items {
		if i > 0 {
			b = append(b, separator...)
		}
		if i == shown {
			return fmt.Appendf(b, "+%d more", len(items)-i)
		}
		b = item(b, &items[i])
	}
	return b
}

func appendOp(b []byte, o *Op) []byte {
	spec := o.Verb.Spec()
	b = append(b, o.Verb.String()...)
	if spec.Target != TargetTransaction && o.Branch+o.Name != "" || spec.Target == TargetPrefix {
		b = append(b, ' ')
	}
	if o.Branch != "" && o.Verb != Once && spec.Target != TargetSubject {
		b = append(append(b, o.Branch...), '.')
	}
	b = append(b, safe.Text(o.Name)...)
	switch spec.Argument {
	case ArgAmount, ArgBalance, ArgKeptRecord, ArgFirstChange, ArgChangeBytes:
		b = strconv.AppendInt(append(b, ' '), o.Number(), 10)
	case ArgText, ArgMemo, ArgExpected:
		b = append(append(b, ' '), safe.Brief(o.Text)...)
	case ArgEvent:
		_, payload, _ := safe.CutEvent(o.Text)
		b = append(append(b, ' '), safe.Brief(payload)...)
	case ArgPaging:
		if o.Limit != 0 {
			b = fmt.Appendf(b, " %d", o.Limit)
		}
		if o.Text != "" {
			b = append(b, " BEFORE "+safe.Text(o.Text)...)
		}
	case ArgFloor:
		if o.Floor == NoFloor {
			b = append(b, " FLOOR NONE"...)
		} else if o.Floor != 0 {
			b = fmt.Appendf(b, " FLOOR %d", o.Floor)
		}
	case ArgAmountAs:
		b = fmt.Appendf(b, " %d AS %s", o.Amount, safe.Text(o.Text))
	case ArgTTL:
		b = fmt.Appendf(b, " %v", o.TTL)
	default:
	}
	if o.ForUpdate {
		b = append(b, " FOR UPDATE"...)
	}
	return b
}

func appendValue(b []byte, v *Value) []byte {
	switch v.Kind {
	case Account:
		return strconv.AppendInt(b, v.Amount, 10)
	case Text:
		return append(b, safe.Brief(v.Text)...)
	case Held:
		return fmt.Appendf(b, "%d held on %s", v.Amount, safe.Text(v.Text))
	case Total:
		return fmt.Appendf(b, "%d (count %d)", v.Amount, v.Count)
	case Changes:
		return fmt.Appendf(b, "%d changes", strings.Count(v.Text, `{"seq":`))
	case ChangePosition:
		return fmt.Appendf(b, "next change %d", v.NextChange())
	case Page, LastPage:
		return fmt.Appendf(b, "%d keys", len(v.Rows))
	default:
		return append(b, "absent"...)
	}
}
