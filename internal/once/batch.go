package once

import "encoding/binary"

// Batch is records in the form that votes and checkpoints have them, one after another:
//
//	key | keep until u64 | the rest, as Record.Append gives it
//
// A record is kept at least until that time, by its branch's clock. A checkpoint has millions, so they stay encoded until they are stored.
type Batch string

// AppendToBatch appends a record to the bytes of a Batch.
func AppendToBatch(b []byte, r *Record, keepUntil int64) []byte {
	return r.Append(binary.BigEndian.AppendUint64(append(b, r.Key[:]...), uint64(keepUntil)))
}

// BatchOf returns a Batch of one record.
func BatchOf(r *Record, keepUntil int64) Batch {
	return Batch(AppendToBatch(make([]byte, 0, 128), r, keepUntil))
}

// Each decodes the records, up to any that is malformed. Take must not keep the pointer.
func (b Batch) Each(take func(r *Record, keepUntil int64)) (err error) {
	var r Record
	for rest := string(b); rest != ""; {
		rest = rest[copy(r.Key[:], rest):]
		if len(rest) < 8 {
			return ErrMalformed
		}
		keepUntil := int64(binary.BigEndian.Uint64([]byte(rest[:8])))
		rest, err = r.Parse(rest[8:])
		if err != nil {
			return err
		}
		take(&r, keepUntil)
	}
	return nil
}
