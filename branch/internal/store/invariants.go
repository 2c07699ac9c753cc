package store

import "fmt"

// CheckCost returns how many entries CheckInvariants visits.
func (s *Store) CheckCost() int {
	return s.names.slots + s.values.Len() + s.records.count + len(s.records.all)
}

// CheckInvariants returns the first rule that the committed state breaks, or nil. It changes nothing.
func (s *Store) CheckInvariants() error {
	held, err := s.checkValues()
	if err != nil {
		return err
	}
	if err := s.checkAccounts(held); err != nil {
		return err
	}
	return s.records.check()
}

// checkValues returns the sum of the holds on each account that has any.
func (s *Store) checkValues() (held map[Slot]int64, err error) {
	held = map[Slot]int64{}
	holds, expiring := 0, 0
	for name, v := range s.values.Scan {
		if _, isAccount := s.Find(name); isAccount {
			return nil, fmt.Errorf("%q is both an account and another kind of key", name)
		}
		if v.Due != 0 {
			expiring++
			if _, indexed := s.dues.Get(Due{v.Due, name}); !indexed {
				return nil, fmt.Errorf("%q has an expiry that is not in the index of expiries", name)
			}
		}
		if v.Held == 0 {
			continue
		}
		slot, found := s.Find(v.Text)
		if !found {
			return nil, fmt.Errorf("the hold %q is on %q, which is no account", name, v.Text)
		}
		holds++
		held[slot] += v.Held
	}
	if holds != s.holds || expiring != s.dues.Len() {
		return nil, fmt.Errorf("there are %d holds and %d expiries, and the store counts %d and %d", holds, expiring, s.holds, s.dues.Len())
	}
	return held, nil
}

func (s *Store) checkAccounts(held map[Slot]int64) error {
	open := 0
	for slot := range Slot(s.names.slots) {
		a := s.Account(slot)
		if a.Floor == closedFloor {
			continue
		}
		open++
		if a.Held != held[slot] {
			return fmt.Errorf("%d of %q is held, and its holds add up to %d", a.Held, s.names.name(slot), held[slot])
		}
		// No floor is above zero, so the sum cannot overflow.
		if a.Held < 0 || a.Balance < a.Floor+a.Held {
			return fmt.Errorf("%q is below its floor of %d: its balance is %d, and %d is held", s.names.name(slot), a.Floor, a.Balance, a.Held)
		}
	}
	if indexed := len(s.names.index) + len(s.names.clashes); open != indexed || open != s.names.order.Len() {
		return fmt.Errorf("%d accounts are open, %d are in the hash index, and %d in the ordered one", open, indexed, s.names.order.Len())
	}
	return nil
}

func (r *records) check() error {
	count := 0
	for _, g := range r.all {
		for i := g.expired; i < len(g.rows); i++ {
			if g.rows[i].origin != superseded {
				count++
			}
		}
	}
	if count != r.count {
		return fmt.Errorf("there are %d idempotency records, and the store counts %d", count, r.count)
	}
	return nil
}
