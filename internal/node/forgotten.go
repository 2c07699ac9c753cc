package node

import "errors"

// ErrForgotten is matched by the error of a branch whose log an operator has given up. Its text is a part of that error's.
var ErrForgotten = errors.New("given up with txbus forget")
