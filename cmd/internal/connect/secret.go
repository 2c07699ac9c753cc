package connect

// SecretText returns a secret of one line that is not for NATS, given itself or a reference such as file://PATH. No error
// quotes the value.
func SecretText(value string) (string, error) { return textOf(value) }
