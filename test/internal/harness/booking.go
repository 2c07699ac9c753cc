package harness

import (
	"context"
	"fmt"

	"github.com/txbus/txbus/client"
)

// Book looks up a room's latest booking, and makes the next. It tries only once, so that an abort shows.
func Book(ctx context.Context, c *client.Client, room string) error {
	tx, err := c.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Abort(ctx)
	values, err := tx.Do(ctx, client.ScanReverse(room, "", 20))
	if err != nil {
		return err
	}
	var latest int
	if found := values[0].Entries; len(found) > 0 {
		if _, err := fmt.Sscanf(found[0].Key[len(room):], "%d", &latest); err != nil {
			return err
		}
	}
	if err := tx.Set(ctx, fmt.Sprintf("%s%08d", room, latest+1), []byte("booked")); err != nil {
		return err
	}
	return tx.Commit(ctx)
}
