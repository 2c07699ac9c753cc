package node

// Forward passes a stranger's request on to another node, which is to answer that stranger. It reports false, and sends nothing, if
// the request might be too large for a server on the way. The reply subject must be safe, or empty.
func (p *Port) Forward(subject, reply string, request []byte) bool {
	if len(request) > p.MaxPayload() {
		return false
	}
	p.publish(&Packet{Subject: subject, Reply: reply, Data: request})
	return true
}
