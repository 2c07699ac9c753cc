package pack

// The msgpack type codes that this package reads and writes itself. The library has them as variables, which cost a load each. A
// fixed code has a small length added to it.
const (
	fixedMap   byte = 0x80
	fixedArray byte = 0x90
	fixedText  byte = 0xa0
	falseCode  byte = 0xc2
	trueCode   byte = 0xc3
	blob8      byte = 0xc4
	uint8Code  byte = 0xcc
	uint16Code byte = 0xcd
	uint32Code byte = 0xce
	uint64Code byte = 0xcf
	int8Code   byte = 0xd0
	int16Code  byte = 0xd1
	int32Code  byte = 0xd2
	int64Code  byte = 0xd3
	text8      byte = 0xd9
	array16    byte = 0xdc
	map16      byte = 0xde
)

// The most that fits a fixed code.
const maxFixedCount, maxFixedText = 15, 31
