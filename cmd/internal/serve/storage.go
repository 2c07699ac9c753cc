package serve

import (
	"cmp"
	"errors"
)

// StorageFlags is the flags that say where branches are kept. With none of them that is in memory, so a program with
// another default calls DefaultToData or DefaultToDurable.
type StorageFlags struct {
	Memory  bool   `help:"Keep the branches in memory only, and lose them at a stop (default for server and txbus shell)."`
	Data    string `placeholder:"DIR" help:"Embedded NATS: keep the branches' logs here (default for txbus up: ./txbus-data)."`
	Durable bool   `help:"External NATS: keep the branches' logs in its JetStream (default for txbus serve)."`
}

// DefaultToData keeps the logs of an embedded NATS in dir, unless the flags say otherwise.
func (f *StorageFlags) DefaultToData(dir string) {
	if !f.Memory {
		f.Data = cmp.Or(f.Data, dir)
	}
}

// DefaultToDurable keeps the logs in an external NATS, unless the flags say otherwise.
func (f *StorageFlags) DefaultToDurable() { f.Durable = f.Durable || !f.Memory }

// checkEmbedded refuses the flags that are for an external NATS.
func (f *Flags) checkEmbedded() error {
	switch {
	case f.Memory && (f.Data != "" || f.Durable):
		return errors.New("--memory excludes --data and --durable")
	case f.Durable && f.Data == "", f.Replicas != 0, f.MaxBytes != 0:
		return errors.New("--durable, --replicas and --max-bytes are for an external NATS: an embedded one takes --data DIR")
	case f.MaxPayload != 0:
		return errors.New("--max-payload is for an external NATS")
	}
	return nil
}

// checkExternal refuses the flags that are for an embedded NATS, or for a log that there will not be.
func (f *Flags) checkExternal() error {
	switch sized := f.Replicas != 0 || f.MaxBytes != 0; {
	case f.Data != "":
		return errors.New("--data is for an embedded NATS: an external one keeps the logs of a durable branch itself")
	case f.Memory && (f.Durable || sized):
		return errors.New("--memory excludes --durable, --replicas and --max-bytes")
	case sized && !f.Durable:
		return errors.New("--replicas and --max-bytes need --durable")
	}
	return nil
}
