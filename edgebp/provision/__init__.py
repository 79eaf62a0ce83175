"""From a grid file to a folder for each device, with all that it needs to join the fleet.

order        the options of a run, and the record by which the last is repeated
assignment   the user's file: which buses and meters each substation has
devices      who there is: each one's identity at the broker, and its folder
authority    certificates, from a private CA
passwords    or passwords, for a broker that exists already
contents     each device's configuration, and the files that it names
point_lists  what its outputs give at which address
earlier      the plans before this one, which a device runs until the fleet changes over
regions      which agents share a broker, and what must cross between brokers
network      the brokers: who connects to which, and their files
mosquitto    the broker's configuration, its ACL and its systemd unit
host/        the unit and the scripts that go to a broker's host
changes      what a run is about to change for the whole fleet
bundles      puts these together, and checks the result as an agent would load it
output       the folder, with its register of what was issued; changed only once all is sound
journal      changes the folder all or nothing, even across a kill or a power cut
system       locking, flushing and owners, which POSIX and Windows do differently
"""
