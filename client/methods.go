package client

import (
	"context"
	"iter"
	"time"

	"github.com/txbus/txbus/internal/limits"
)

// The methods of a Tx that stand for one operation each.

func (tx *Tx) one(ctx context.Context, op Op) (Value, error) {
	values, err := tx.Do(ctx, op)
	if err != nil {
		return Value{}, err
	}
	return values[0], nil
}

// Deposit adds a positive amount to an account, which it creates if need be.
func (tx *Tx) Deposit(ctx context.Context, key string, amount int64) error {
	_, err := tx.Do(ctx, Deposit(key, amount))
	return err
}

// Withdraw takes a positive amount from an account. It may be below its floor until the commit.
func (tx *Tx) Withdraw(ctx context.Context, key string, amount int64) error {
	_, err := tx.Do(ctx, Withdraw(key, amount))
	return err
}

// OpenAccount creates an account at zero. See [OpenAccount].
func (tx *Tx) OpenAccount(ctx context.Context, key string, floor int64) error {
	_, err := tx.Do(ctx, OpenAccount(key, floor))
	return err
}

// CloseAccount removes an account that is at zero and has no holds.
func (tx *Tx) CloseAccount(ctx context.Context, key string) error {
	_, err := tx.Do(ctx, CloseAccount(key))
	return err
}

// Credit adds a positive amount to an account. It fails with ErrNotFound if there is none.
func (tx *Tx) Credit(ctx context.Context, key string, amount int64) error {
	_, err := tx.Do(ctx, Credit(key, amount))
	return err
}

// Hold sets an amount aside on an account, under the new key as. See [Hold].
func (tx *Tx) Hold(ctx context.Context, key string, amount int64, as string) error {
	_, err := tx.Do(ctx, Hold(key, amount, as))
	return err
}

// Capture withdraws up to what a hold has, and frees the rest. See [Capture].
func (tx *Tx) Capture(ctx context.Context, hold string, amount int64) error {
	_, err := tx.Do(ctx, Capture(hold, amount))
	return err
}

// Release frees all of a hold. It fails with ErrNotFound if the hold is gone.
func (tx *Tx) Release(ctx context.Context, hold string) error {
	_, err := tx.Do(ctx, Release(hold))
	return err
}

// Expire deletes a text value, or releases a hold, this long after the commit. See [Expire].
func (tx *Tx) Expire(ctx context.Context, key string, after time.Duration) error {
	_, err := tx.Do(ctx, Expire(key, after))
	return err
}

// Publish sends an event if and only if the transaction commits. See [Publish], and [Op.WithHeader] for headers.
func (tx *Tx) Publish(ctx context.Context, subject string, payload []byte) error {
	_, err := tx.Do(ctx, Publish(subject, payload))
	return err
}

// Memo keeps a note with the transaction's changes. See [Memo].
func (tx *Tx) Memo(ctx context.Context, text string) error {
	_, err := tx.Do(ctx, Memo(text))
	return err
}

// Available reads an account's balance less its holds.
func (tx *Tx) Available(ctx context.Context, key string) (int64, error) {
	v, err := tx.one(ctx, Available(key))
	return v.Balance, err
}

// Balance reads an account. It fails with ErrNotFound if there is none.
func (tx *Tx) Balance(ctx context.Context, key string) (int64, error) {
	v, err := tx.one(ctx, Balance(key))
	return v.Balance, err
}

// BalanceForUpdate is Balance under the exclusive lock; see [Op.ForUpdate].
func (tx *Tx) BalanceForUpdate(ctx context.Context, key string) (int64, error) {
	v, err := tx.one(ctx, Balance(key).ForUpdate())
	return v.Balance, err
}

// Set writes a text value, which may hold any bytes.
func (tx *Tx) Set(ctx context.Context, key string, value []byte) error {
	_, err := tx.Do(ctx, Set(key, value))
	return err
}

// Delete removes a text value, if it is there.
func (tx *Tx) Delete(ctx context.Context, key string) error {
	_, err := tx.Do(ctx, Delete(key))
	return err
}

// Get reads a text value, or in decimal an account's balance or a hold's amount. It fails with ErrNotFound if there is none.
func (tx *Tx) Get(ctx context.Context, key string) ([]byte, error) {
	v, err := tx.one(ctx, Get(key))
	return v.Data, err
}

// GetForUpdate is Get under the exclusive lock; see [Op.ForUpdate].
func (tx *Tx) GetForUpdate(ctx context.Context, key string) ([]byte, error) {
	v, err := tx.one(ctx, Get(key).ForUpdate())
	return v.Data, err
}

// Lookup is Get, except that a missing key does not end the transaction. It stays missing, as far as
// others are concerned, until the transaction ends.
func (tx *Tx) Lookup(ctx context.Context, key string) (value []byte, found bool, err error) {
	v, err := tx.one(ctx, Lookup(key))
	return v.Data, v.Kind != Missing, err
}

// Scan yields the keys that start with prefix, in order, fetching them a page at a time. An error comes
// last. See [Scan] for the prefix and the lock.
func (tx *Tx) Scan(ctx context.Context, prefix string) iter.Seq2[Entry, error] {
	return tx.pages(ctx, prefix, Scan)
}

// ScanReverse is Scan from the last key to the first.
func (tx *Tx) ScanReverse(ctx context.Context, prefix string) iter.Seq2[Entry, error] {
	return tx.pages(ctx, prefix, ScanReverse)
}

// Sum adds up the accounts that start with prefix. See [Sum].
func (tx *Tx) Sum(ctx context.Context, prefix string) (int64, error) {
	v, err := tx.one(ctx, Sum(prefix))
	return v.Sum, err
}

func (tx *Tx) pages(ctx context.Context, prefix string, scan func(prefix, after string, limit int) Op) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for after, more := "", true; more; {
			page, err := tx.one(ctx, scan(prefix, after, limits.ScanPage))
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range page.Entries {
				after = e.Key
				if !yield(e, nil) {
					return
				}
			}
			more = page.More
		}
	}
}
