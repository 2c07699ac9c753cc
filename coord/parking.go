package coord

import (
	"slices"

	"github.com/txbus/txbus/coord/internal/cluster"
)

// parking is the attempts whose request waits for a word from a branch before it goes out.
type parking struct {
	early    []*attempt // for a branch that has not been heard of
	onLink   map[*cluster.Link][]*attempt
	awakened []*cluster.Link // heard from while attempts were parked on them
}

func (p *parking) park(a *attempt, l *cluster.Link) {
	a.parked, a.awaits = true, l
	a.handover = a.handover || l.Moving()
	p.onLink[l] = append(p.onLink[l], a)
}

func (p *parking) parkEarly(a *attempt) {
	a.parked = true
	p.early = append(p.early, a)
}

func (p *parking) awaits(l *cluster.Link) bool { return len(p.onLink[l]) > 0 }

// awaken has the attempts that are parked on a link launched at the next unpark.
func (p *parking) awaken(l *cluster.Link) {
	if p.awaits(l) && !slices.Contains(p.awakened, l) {
		p.awakened = append(p.awakened, l)
	}
}

// unpark launches the attempts that have been awakened. Launch may park them again.
func (p *parking) unpark(launch func(*attempt)) {
	for len(p.awakened) > 0 {
		l := p.awakened[0]
		p.awakened = p.awakened[1:]
		parked := p.onLink[l]
		delete(p.onLink, l)
		relaunch(parked, launch)
	}
}

// unparkEarly is unpark for those whose branch had not been heard of.
func (p *parking) unparkEarly(launch func(*attempt)) {
	parked := p.early
	p.early = nil
	relaunch(parked, launch)
}

func relaunch(parked []*attempt, launch func(*attempt)) {
	for _, a := range parked {
		if a.phase == running && a.parked {
			launch(a)
		}
	}
}
