package detect

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
)

// graph is the wait-for graph. A waiter waits for every conflicting holder and every conflicting waiter
// ahead of it, which for a long queue would be a square number of edges. So edges run through shared
// vertices that each stand for a set of transactions, and the graph stays linear in size:
//
//	transaction -> its waits -> sets -> smaller sets -> transactions
type graph struct {
	vertices []vertex
	byTxn    map[bus.TxnID]int
	work     int // vertices visited so far
	stamp    int
}

type vertex struct {
	next   []int
	txn    *bus.LockRequest // for a transaction
	wait   *wait            // for a wait
	region int              // the search stays among vertices of one region; -1 is removed

	// Scratch for one search, valid while stamp is the graph's.
	stamp, index, low int
	onStack           bool
	via               int // the wait through which a transaction was reached
}

type wait struct {
	waiter       int
	branch, name string
	since        int64
}

const none = -1

func newGraph() *graph { return &graph{byTxn: map[bus.TxnID]int{}} }

func (g *graph) add(v vertex) int {
	v.next = slices.DeleteFunc(v.next, func(n int) bool { return n == none })
	g.vertices = append(g.vertices, v)
	return len(g.vertices) - 1
}

func (g *graph) txn(p *bus.LockRequest) int {
	v, ok := g.byTxn[p.Txn]
	if !ok {
		v = g.add(vertex{txn: p})
		g.byTxn[p.Txn] = v
	}
	return v
}

// with returns a vertex for a set and one more transaction.
func (g *graph) with(set int, p *bus.LockRequest) int {
	return g.add(vertex{next: []int{g.txn(p), set}})
}

func (g *graph) addQueue(branch string, q *bus.Queue) {
	// before[i] and after[i] are the holders on either side of holder i, which is whom it waits for if it
	// promotes. No transaction then has a path to itself alone.
	n := len(q.Holders)
	before, after, place := make([]int, n+1), make([]int, n+1), make(map[bus.TxnID]int, n)
	before[0], after[n] = none, none
	for i := range q.Holders {
		before[i+1], place[q.Holders[i].Txn] = g.with(before[i], &q.Holders[i]), i
		after[n-1-i] = g.with(after[n-i], &q.Holders[n-1-i])
	}
	// ahead[mode] is all so far that a waiter in that mode conflicts with.
	var ahead [bus.Exclusive + 1]int
	for mode := range ahead {
		ahead[mode] = none
		if n > 0 && q.Holders[0].Mode.Conflicts(bus.Mode(mode)) {
			ahead[mode] = before[n]
		}
	}
	for i := range q.Waiters {
		w := &q.Waiters[i]
		blockers := []int{ahead[min(w.Mode, bus.Exclusive)]}
		if at, promotes := place[w.Txn]; promotes {
			blockers = []int{before[at], after[at+1]}
		}
		waiter := g.txn(w)
		edge := g.add(vertex{next: blockers, wait: &wait{waiter: waiter, branch: branch, name: q.Name, since: w.Since}})
		g.vertices[waiter].next = append(g.vertices[waiter].next, edge)
		for mode := bus.Shared; mode <= bus.Exclusive; mode++ {
			if w.Mode.Conflicts(mode) {
				ahead[mode] = g.with(ahead[mode], w)
			}
		}
	}
}

// remove takes a transaction out of the graph, as if it had been aborted.
func (g *graph) remove(id bus.TxnID) {
	if v, ok := g.byTxn[id]; ok {
		g.vertices[v].region = none
	}
}

// deadlocks calls found with one cycle after another, each starting at its victim, which it then
// removes. It stops early, and reports false, when it has visited more than budget vertices.
func (g *graph) deadlocks(budget int, found func([]bus.Edge)) bool {
	all := make([]int, len(g.vertices))
	for i := range all {
		all[i] = i
	}
	todo := g.components(all)
	limit := g.work + budget
	for len(todo) > 0 && g.work <= limit {
		component := todo[len(todo)-1]
		cycle := g.startAtVictim(g.shortestCycle(g.latestWait(component)))
		found(cycle)
		g.remove(cycle[0].Waiter)
		todo = append(todo[:len(todo)-1], g.components(component)...)
	}
	return len(todo) == 0
}

// components returns the strongly connected components that have a cycle, among vertices of one region,
// by Tarjan's algorithm. Each becomes a region of its own.
func (g *graph) components(region []int) (found [][]int) {
	g.stamp++
	var stack []int
	var visit func(int)
	visit = func(i int) {
		v := &g.vertices[i]
		g.work++
		v.stamp, v.index, v.low, v.onStack = g.stamp, g.work, g.work, true
		bottom := len(stack)
		stack = append(stack, i)
		for _, j := range v.next {
			switch w := &g.vertices[j]; {
			case w.region != v.region:
			case w.stamp != g.stamp:
				visit(j)
				v.low = min(v.low, w.low)
			case w.onStack:
				v.low = min(v.low, w.index)
			}
		}
		if v.low < v.index {
			return
		}
		component := stack[bottom:]
		for _, j := range component {
			g.vertices[j].onStack, g.vertices[j].region = false, v.index
		}
		if len(component) > 1 {
			found = append(found, slices.Clone(component))
		}
		stack = stack[:bottom]
	}
	for _, i := range region {
		if v := &g.vertices[i]; v.region != none && v.stamp != g.stamp {
			visit(i)
		}
	}
	return found
}

// latestWait returns the wait that began last in a component. It closed every cycle that it is on.
func (g *graph) latestWait(component []int) int {
	latest := none
	for _, i := range component {
		w := g.vertices[i].wait
		if w != nil && (latest == none || cmp.Or(
			cmp.Compare(w.since, g.vertices[latest].wait.since), cmp.Compare(w.branch, g.vertices[latest].wait.branch)) > 0) {
			latest = i
		}
	}
	return latest
}

// shortestCycle returns a cycle of the fewest transactions through a wait. A longer one might take in a
// bystander from some queue, whose abort would break nothing.
func (g *graph) shortestCycle(first int) []bus.Edge {
	g.stamp++
	region, closer := g.vertices[first].region, g.vertices[first].wait.waiter
	waits := []int{first}
	var spread func(i, via int)
	spread = func(i, via int) {
		v := &g.vertices[i]
		if v.region != region || v.stamp == g.stamp {
			return
		}
		g.work++
		v.stamp, v.via = g.stamp, via
		if v.txn != nil {
			waits = append(waits, v.next...)
			return
		}
		for _, j := range v.next {
			spread(j, via)
		}
	}
	for n := 0; g.vertices[closer].stamp != g.stamp; n++ {
		spread(waits[n], waits[n])
	}
	var cycle []bus.Edge
	for blocker := closer; len(cycle) == 0 || blocker != closer; {
		w := g.vertices[g.vertices[blocker].via].wait
		cycle = append(cycle, bus.Edge{
			Waiter: g.vertices[w.waiter].txn.Txn, Blocker: g.vertices[blocker].txn.Txn, Branch: w.branch, Name: w.name, Since: w.since,
		})
		blocker = w.waiter
	}
	slices.Reverse(cycle)
	return cycle
}

// startAtVictim rotates a cycle that starts at the transaction whose wait closed it. That is the victim, unless it is a retry
// and the oldest: then the youngest is, so that a transaction that keeps its age cannot lose for ever.
func (g *graph) startAtVictim(cycle []bus.Edge) []bus.Edge {
	party := func(e bus.Edge) *bus.LockRequest { return g.vertices[g.byTxn[e.Waiter]].txn }
	byAge := func(a, b bus.Edge) int {
		return cmp.Or(cmp.Compare(party(a).Age, party(b).Age), a.Waiter.Compare(b.Waiter))
	}
	if !party(cycle[0]).Retry || slices.MinFunc(cycle, byAge) != cycle[0] {
		return cycle
	}
	youngest := slices.Index(cycle, slices.MaxFunc(cycle, byAge))
	return slices.Concat(cycle[youngest:], cycle[:youngest])
}
