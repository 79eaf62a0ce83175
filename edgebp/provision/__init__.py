"""From a grid file to a folder for each device, with all that it needs to join the fleet.

assignment   the user's file: which buses and meters each substation has
devices      who there is: each one's identity at the broker, and its folder
authority    certificates, from a private CA
passwords    or passwords, for a broker that exists already
contents     each device's configuration, and the files that it names
mosquitto    the broker's configuration and its ACL
bundles      puts these together, and checks the result as an agent would load it
output       the folder, with its register of what was issued; changed only once all is sound
"""
