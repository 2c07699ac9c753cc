package natsd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	probeInterval = 500 * time.Millisecond
	probeBytes    = 1 << 20
)

// supervise brings JetStream back after a full disk. Once a write has failed, JetStream refuses all
// others until its server restarts. So this waits until the disk takes writes again, and restarts it.
func (s *Server) supervise(ctx context.Context) {
	defer close(s.stopped)
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.broken:
		}
		for restarted := false; !restarted; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(probeInterval):
			}
			if probe(s.cfg.StoreDir) == nil {
				s.shutDown()
				select {
				case <-s.broken: // from the server that has just stopped
				default:
				}
				restarted = s.launch(ctx) == nil
			}
		}
		s.cfg.Logger.Warn("the disk takes writes again, and embedded NATS has restarted")
	}
}

func probe(dir string) error {
	f, err := os.Create(filepath.Join(dir, "probe"))
	if err != nil {
		return err
	}
	_, err = f.Write(make([]byte, probeBytes))
	return errors.Join(err, f.Sync(), f.Close(), os.Remove(f.Name()))
}

// logger is the NATS server's. What the server calls errors are mostly peers that have not started yet, so
// only trouble with the disk is passed on as such.
type logger struct {
	to     *slog.Logger
	fatal  chan error
	broken chan struct{}
}

func (l *logger) Fatalf(format string, args ...any) {
	err := fmt.Errorf("embedded NATS: "+format, args...)
	for _, arg := range args {
		if cause, ok := arg.(error); ok {
			err = fmt.Errorf("embedded NATS: %w", cause)
		}
	}
	select {
	case l.fatal <- err:
	default:
	}
}

func (l *logger) Errorf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if !strings.Contains(strings.ToLower(text), "critical write error") && !strings.Contains(text, "will be DISABLED") {
		l.to.Debug("NATS: " + text)
		return
	}
	select {
	case l.broken <- struct{}{}:
		l.to.Error("NATS: " + text)
	default:
	}
}

func (l *logger) Warnf(format string, args ...any) {
	l.to.Debug("NATS: " + fmt.Sprintf(format, args...))
}
func (l *logger) Noticef(format string, args ...any) { l.Warnf(format, args...) }
func (l *logger) Debugf(string, ...any)              {}
func (l *logger) Tracef(string, ...any)              {}
