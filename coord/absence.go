package coord

import "github.com/txbus/txbus/internal/node"

// NoResponders is part of node.Alert.
func (m *machine) NoResponders(_ node.Now, _, subject string) { m.cluster.NoResponders(subject) }
