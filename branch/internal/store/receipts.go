package store

// Receipt records that a transaction with an idempotency key has committed.
type Receipt struct {
	Key     string
	Digest  string // of the transaction's operations
	Expires int64  // Unix nanoseconds
}

// Receipts holds receipts until they expire. The zero value is empty.
type Receipts struct {
	byKey map[string]*Receipt
	queue []*Receipt // in commit order, which is close to the order of expiry; never changed in place
}

// Find returns the receipt for a key, or nil.
func (r *Receipts) Find(key string) *Receipt { return r.byKey[key] }

// Add stores a receipt, in place of any with the same key.
func (r *Receipts) Add(receipt Receipt) {
	if r.byKey == nil {
		r.byKey = map[string]*Receipt{}
	}
	r.byKey[receipt.Key] = &receipt
	r.queue = append(r.queue, &receipt)
}

// Expire drops the oldest receipts, up to the first whose time has not come.
func (r *Receipts) Expire(now int64) {
	for ; len(r.queue) > 0 && r.queue[0].Expires <= now; r.queue = r.queue[1:] {
		if old := r.queue[0]; r.byKey[old.Key] == old {
			delete(r.byKey, old.Key)
		}
	}
	if len(r.queue) == 0 {
		*r = Receipts{}
	}
}

// Freeze returns the receipts in commit order. Later changes do not reach the list.
func (r *Receipts) Freeze() []*Receipt { return r.queue }
