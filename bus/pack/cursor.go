package pack

import "io"

// cursor is a position in a buffer, shared by a Reader and the library's decoder.
type cursor struct {
	data []byte
	at   int
}

// Len returns the number of bytes left.
func (c *cursor) Len() int { return len(c.data) - c.at }

func (c *cursor) Read(p []byte) (int, error) {
	if c.Len() == 0 {
		return 0, io.ErrUnexpectedEOF
	}
	n := copy(p, c.data[c.at:])
	c.at += n
	return n, nil
}

func (c *cursor) ReadByte() (byte, error) {
	if c.Len() == 0 {
		return 0, io.ErrUnexpectedEOF
	}
	c.at++
	return c.data[c.at-1], nil
}

func (c *cursor) UnreadByte() error {
	c.at = max(c.at-1, 0)
	return nil
}
