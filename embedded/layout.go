package embedded

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/txbus/txbus/internal/jsapi"
)

// JetStream's files mean something only to the kind of server that wrote them. A cluster does not know the streams of a
// standalone server, and gives their files to new streams of the same names. New servers can outvote the old on which
// streams exist. So a data directory remembers its mesh, and no other may use it.

const (
	layoutFile = "txbus.layout"
	// moveAdvice is the way from one layout to another.
	moveAdvice = "start it as before, run `txbus export --json`, and `txbus import` that into the new cluster, with a new --data; " +
		"`txbus backup` and `restore` also carry the idempotency keys"
)

// layout is what a data directory's files depend on.
type layout struct {
	Servers []string `json:"servers"` // the branches of a mesh, in order
}

// checkLayout refuses a directory whose data this cluster would not find, or would destroy. Dir is the server's own,
// within root. It changes nothing.
func (p *plan) checkLayout(root, dir string) error {
	if err := checkKind(root, p.subdir != ""); err != nil {
		return err
	}
	if err := checkPrefix(dir, p.template.Prefix); err != nil || p.subdir == "" {
		return err
	}
	// A server that is new to the mesh learns of the change from its neighbours on the same machine.
	for _, name := range append([]string{p.subdir}, p.servers...) {
		if err := p.checkMesh(filepath.Join(root, name)); err != nil {
			return err
		}
	}
	return nil
}

// checkKind refuses to start empty beside the data of the other kind of cluster.
func checkKind(root string, mesh bool) error {
	used := func(dir string) bool { return exists(filepath.Join(dir, lockFile)) }
	if mesh {
		if used(root) {
			return fmt.Errorf("data directory %s belongs to a cluster in one process, not to servers of a mesh: %s", root, moveAdvice)
		}
		return nil
	}
	entries, _ := os.ReadDir(root) // if it cannot be read, creating it will say why
	for _, e := range entries {
		if e.IsDir() && used(filepath.Join(root, e.Name())) {
			return fmt.Errorf("data directory %s belongs to servers of a mesh, not to a cluster in one process: %s", root, moveAdvice)
		}
	}
	if exists(filepath.Join(root, layoutFile)) {
		return fmt.Errorf("data directory %s belongs to one server of a mesh, not to a cluster in one process: %s", root, moveAdvice)
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// streams returns the names of the streams that a server has files of.
func streams(dir string) (names []string) {
	entries, _ := os.ReadDir(filepath.Join(dir, "jetstream", "$G", "streams")) // a new directory has none
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// checkPrefix refuses to start empty beside the logs of another prefix.
func checkPrefix(dir, prefix string) error {
	other, found := "", false
	for _, name := range streams(dir) {
		switch of, isLog := jsapi.PrefixOfLog(name); {
		case isLog && of == prefix:
			return nil
		case isLog:
			other, found = of, true
		}
	}
	if !found {
		return nil
	}
	flag := "no --prefix"
	if other != "" {
		flag = "--prefix " + other
	}
	return fmt.Errorf("data directory %s has logs that were written with %s, and none for this one: give that, or another --data", dir, flag)
}

// checkMesh refuses to run beside a directory that has logs of another mesh.
func (p *plan) checkMesh(dir string) error {
	clustered := exists(filepath.Join(dir, "jetstream", "$SYS", "_js_", "_meta_"))
	if len(streams(dir)) == 0 && (!clustered || filepath.Base(dir) != p.subdir) {
		return nil
	}
	var was layout
	data, err := os.ReadFile(filepath.Join(dir, layoutFile))
	if err == nil {
		err = json.Unmarshal(data, &was)
	}
	now := strings.Join(p.servers, ", ")
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// It is from a release that kept no layout.
		if clustered != (len(p.servers) >= replicas) {
			return fmt.Errorf("data directory %s is from a mesh of another size than this one of %s, which would lose its data: %s", dir, now, moveAdvice)
		}
	case err != nil:
		return fmt.Errorf("cannot read %s: %w; if the config is unchanged, delete that file", filepath.Join(dir, layoutFile), err)
	case len(streams(dir)) == 0:
		if !slices.Equal(was.Servers, p.servers) {
			return fmt.Errorf("data directory %s has been part of a mesh of %s, and holds no log: delete it to join one of %s", dir, strings.Join(was.Servers, ", "), now)
		}
	case !slices.Equal(was.Servers, p.servers):
		return fmt.Errorf("data directory %s is from a mesh of %s, and one of %s could lose its data: %s", dir, strings.Join(was.Servers, ", "), now, moveAdvice)
	}
	return nil
}

// recordLayout notes the mesh in a directory that checkLayout has passed.
func (p *plan) recordLayout(dir string) error {
	data, err := json.Marshal(layout{Servers: p.servers})
	path := filepath.Join(dir, layoutFile)
	if old, _ := os.ReadFile(path); err != nil || p.subdir == "" || slices.Equal(old, data) {
		return err
	}
	f, err := os.Create(path + ".new")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	err = errors.Join(err, f.Sync(), f.Close())
	if err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// unserved returns the branches that have a log in a single process's directory, and are not among its own.
func (p *plan) unserved(dir string) (names []string) {
	for _, name := range streams(dir) {
		branch := name[strings.LastIndexByte(name, '~')+1:]
		served := slices.ContainsFunc(p.branches, func(b string) bool { return strings.EqualFold(b, branch) })
		if p.subdir == "" && name == jsapi.LogStream(p.template.Prefix, branch) && !served {
			names = append(names, branch)
		}
	}
	return names
}
