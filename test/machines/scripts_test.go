// Package machines plays races between the branch, coordinator and client machines as scripts, in the simulator's
// world. A script's branches are A, B and so on, and its coordinators c1 and c2, of which c2 is down until it is started. Commands:
//
//	cluster A,B [detect] [durable] [standby] [history]    A's standby is A2, and with third A3 too
//	add BRANCH [SETTING...]    start another branch, with the settings of config
//	NAME LINE[; LINE...]    a client's request; "BEGIN; ...; COMMIT" on one line is a whole transaction
//	plain BRANCH LINE       plain text to a branch
//	run LINE[; LINE...]     plain text, or JSON, to coord.any.run
//	abort TXN [BRANCH], forget BRANCH    what an operator's commands of those names send
//
//	hold|drop|copy TEXT     from now on, do so to messages that show as "FROM -> TO: content" with TEXT in them
//	mute TEXT               drop such heartbeats and housekeeping, which those three leave alone
//	memory-voter            from now on, each PREPARE also names a branch M in memory, whose vote nobody needs, as those of an earlier release do
//	release                 stop all five, and deliver what was held or copied
//	partition NODE NODE TIME    lose all messages between the two
//	cut NODE TIME           lose all messages to and from it
//	hints on|off            NATS says "no responders", as it does without a tap
//	crash|stop|start NODE, pause NODE TIME, wait TIME
//	clock NODE TIME         make its wall clock jump
//
//	config NODE SETTING...  for its next start: durable, memory, detect, lifetime=TIME, retention=TIME, checkpoint=BYTES,
//	                        snapshot-age=TIME, snapshot-memory=BYTES, key-memory=BYTES, history=TIME, backlog=BYTES,
//	                        patience=TIME, drain=TIME, rank=N, cold, slow=TIME
//	shrink NAME N           give a threshold a value, before the cluster starts
//	payload BYTES           the max_payload of NATS, before the cluster starts
//	jetstream SETTING...    room=BYTES for each log, slow=TIME for each request, drops-above=BYTES loses larger appends,
//	                        clock=TIME makes its clock jump, mirror has mirrors with another history answer reads
//	outage NODE TIME        keep it from its log
//	wipe BRANCH [COUNT]     lose its entry in the register, and its log or only so many entries at the end
//	stray BRANCH [register]    store another publisher's message in its log, or in place of its entry in the register
//	lose-start BRANCH       remove the first entry of its log
//	save BRANCH, restore BRANCH    copy its log, and go back to the copy
//
//	stream events|changes full=TIME|mute=TIME|lag=TIME|purge|delete|stray
//	                        make a shared stream refuse, fall silent, lose an answer and then lag, lose all, or take a stray message
//	stream events room=BYTES|size=BYTES|capacity=BYTES|batch=COUNT|steal-id
//	                        set what it takes while full, in a message, in all, or in a put; or let a stray message take the next event's ID
//	stray-changes BRANCH KIND...    put stray messages among its changes, of the kinds in sim.StrayKinds
//
//	events, changes BRANCH, watch BRANCH JSON    print the events that have come since, all stored changes, or what a watcher's request gets
//	locks, top, snapshots, report NODE, status NODE, trace on|off, log on|off
//
// Each prints the replies that it leads to, the nodes that stop with an error and, with trace on, the messages between
// nodes. A script ends by checking that no lock and no memory of a transaction is left, unless it says
// leftovers-expected. Branches check their holds, escrow and locks after every step.
//
// The files player*_test.go carry the commands out. The other tests are races that a script cannot say.
package machines

import (
	"testing"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/testkit/transcript"
)

func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		s := newScriptPlayer(t)
		s.JetStream.Shared[node.Events].Atomic = true
		return s.step
	})
}
