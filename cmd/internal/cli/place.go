package cli

import (
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
)

type placeCommand struct {
	IDs      verbatim `arg:"" name:"id" help:"Any text, such as a user's ID."`
	Branches []string `required:"" help:"The branches to choose among. Keys do not move, so always give the same."`
}

func (c *placeCommand) Run() error {
	if len(c.Branches) == 0 {
		return errors.New("--branches names none")
	}
	// Its program most likely has the same ID in UTF-8, and so another key.
	if slices.ContainsFunc(c.IDs, func(arg string) bool { return !utf8.ValidString(arg) }) {
		return errors.New("an ID on the command line must be UTF-8")
	}
	for _, name := range c.Branches {
		if _, err := bus.BranchName(name); err != nil {
			return err
		}
	}
	for _, id := range c.IDs {
		if _, err := fmt.Println(client.Place(id, c.Branches...) + "." + client.Escape(id)); err != nil {
			return err
		}
	}
	return nil
}
