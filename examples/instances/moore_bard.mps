* pyomo-bilevel: version 1
* pyomo-bilevel: pair 510e84172500
* pyomo-bilevel: negate leader
NAME moore_bard FREE
ROWS
 N objective
 L a
 L b
 L c
 G d
COLUMNS
 marker 'MARKER' 'INTORG'
 y objective -10
 y a 20
 y b 2
 y c -1
 y d 10
 x objective -1
 x a -25
 x b 1
 x c 2
 x d 2
 marker 'MARKER' 'INTEND'
RHS
 rhs a 30
 rhs b 10
 rhs c 15
 rhs d 15
BOUNDS
 LO bound y 0
 PL bound y
 LO bound x 0
 PL bound x
ENDATA
