package web

import (
	"cmp"
	"maps"
	"slices"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/inspect"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxContended is how many keys the page has for each branch.
const maxContended = 5

// branchRow is one branch, with all its processes.
type branchRow struct {
	Name  string `json:"name"`
	Owner *owner `json:"owner"` // nil if none has answered
	// Standbys is every other process, whatever its role.
	Standbys []standby `json:"standbys"`
}

type owner struct {
	Process string  `json:"process"`
	Durable bool    `json:"durable"`
	Trouble string  `json:"trouble"`
	Keys    int     `json:"keys"`
	Commits float64 `json:"commits_per_second"`
	Locked  int     `json:"locked"`
	Waiting int     `json:"waiting"`
	Backlog int     `json:"backlog"`
	// Contended names its keys with their branch.
	Contended []nodereport.Contended `json:"contended"`
}

type standby struct {
	Process   string                `json:"process"`
	Role      string                `json:"role"`
	Following *nodereport.Following `json:"following"`
}

// branchesOf returns a row for each branch that has answered or should have, in order of name.
func branchesOf(status *inspect.Status) []branchRow {
	rows := map[string]branchRow{}
	for _, name := range status.Unowned {
		rows[name] = branchRow{}
	}
	for i := range status.Nodes {
		n := &status.Nodes[i]
		if n.IsCoordinator() {
			continue
		}
		row := rows[n.Name]
		if n.IsOwner() && row.Owner == nil {
			row.Owner = ownerOf(n)
		} else {
			row.Standbys = append(row.Standbys, standby{n.Process, n.Role, n.Following})
		}
		rows[n.Name] = row
	}
	sorted := make([]branchRow, 0, len(rows))
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		row := rows[name]
		row.Name = name
		sorted = append(sorted, row)
	}
	return sorted
}

func ownerOf(n *inspect.Node) *owner {
	none := &nodereport.Backlog{}
	o := &owner{
		Process: n.Process, Durable: n.Durable, Trouble: n.Trouble, Keys: n.Keys, Commits: n.CommitsPerSecond,
		Locked: n.Locked, Waiting: n.Waiting, Backlog: cmp.Or(n.Events, none).Count + cmp.Or(n.Changes, none).Count,
	}
	for _, key := range n.Contended[:min(len(n.Contended), maxContended)] {
		key.Name = safe.Text(n.Name + "." + key.Name)
		o.Contended = append(o.Contended, key)
	}
	return o
}
